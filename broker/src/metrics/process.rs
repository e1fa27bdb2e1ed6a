//! What the process uses, under the names that Prometheus's own libraries give it.

use std::fs;

use rustix::param::{clock_ticks_per_second, page_size};
use rustix::process::{Resource, getrlimit};

use super::sheet::{Labels, Sheet};

/// Leaves out what cannot be read, as when the process is out of file descriptors.
pub fn describe(sheet: &mut Sheet, started_ms: i64) {
    let stat = fs::read_to_string("/proc/self/stat").unwrap_or_default();
    // Numbered as in proc(5). The second is the program's name, which may hold anything.
    let field = |number: usize| stat.rsplit_once(") ")?.1.split(' ').nth(number - 3)?.parse::<f64>().ok();
    let alone = |value: Option<f64>| value.map(|value| (Labels::new(), value));

    let cpu = field(14).zip(field(15)).map(|(user, system)| (user + system) / clock_ticks_per_second() as f64);
    sheet.counters("process_cpu_seconds", "CPU time, user and system.", alone(cpu));
    let resident = field(24).map(|pages| pages * page_size() as f64);
    sheet.gauges("process_resident_memory_bytes", "Resident memory.", alone(resident));
    let open = fs::read_dir("/proc/self/fd").ok().map(|files| files.count() as f64);
    sheet.gauges("process_open_fds", "Open file descriptors.", alone(open));
    let limit = getrlimit(Resource::Nofile).current.map(|files| files as f64);
    sheet.gauges("process_max_fds", "The limit on open file descriptors.", alone(limit));
    sheet.gauge("process_start_time_seconds", "When the node started, since 1970.", started_ms as f64 / 1000.0);
}
