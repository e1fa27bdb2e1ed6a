//! Config files. An input is a byte that chooses a file name and a second encoding, the file, and perhaps a key sample.

use std::fs;
use std::path::Path;

use anabranch_config::{BrokerConfig, ConfigError, TopicConfig};
use fastrand::Rng;

use super::{pick, scratch_dir};

/// The last leaves the format to be told from the contents.
const NAMES: [&str; 3] = ["broker.toml", "server.properties", "broker.conf"];
/// What follows this byte goes into the file `sample`.
const SEPARATOR: u8 = 0x1e;

pub fn check(input: &[u8]) -> bool {
    let Some((&choice, input)) = input.split_first() else { return false };
    let mut parts = input.splitn(2, |byte| *byte == SEPARATOR);
    let Some(file) = parts.next().filter(|file| stays_inside(file)) else { return false };
    let dir = scratch_dir();
    parts.for_each(|sample| fs::write(dir.path().join("sample"), sample).unwrap());
    let (name, encoding) = (NAMES[usize::from(choice) % NAMES.len()], usize::from(choice) / NAMES.len());
    let path = dir.path().join(name);

    let loaded = load(&path, file);
    if let Some(encoded) = encoded_again(file, encoding, name) {
        assert_eq!(load(&path, &encoded), loaded, "in encoding {encoding}");
    }
    let message = loaded.as_ref().map_or_else(|error| Some(error.to_string()), BrokerConfig::warning);
    assert!(message.iter().all(|message| !message.contains(char::is_control)), "not one plain line: {message:?}");
    let Ok(config) = loaded else { return false };

    let printed = config.to_toml();
    let again = load(&dir.path().join("printed.toml"), printed.as_bytes());
    let again = again.unwrap_or_else(|error| panic!("what `config check` prints does not load: {error}\n{printed}"));
    assert_eq!(in_force(&again), in_force(&config), "what `config check` prints means something else");
    true
}

fn load(path: &Path, contents: &[u8]) -> Result<BrokerConfig, ConfigError> {
    fs::write(path, contents).unwrap();
    // Loading looks into the data directory, so the file does not get to choose it.
    BrokerConfig::load(Some(path), &[("data.dir".to_owned(), path.with_file_name("data").display().to_string())])
}

fn in_force(config: &BrokerConfig) -> impl PartialEq + std::fmt::Debug + use<> {
    let settings: Vec<_> = config.describe().iter().map(|setting| (setting.name, setting.value().to_owned())).collect();
    let topics = config.topics.iter().map(|(name, topic)| {
        let resolved = TopicConfig::resolve(&config.topic_defaults, &topic.overrides).unwrap();
        (name.clone(), topic.partitions, topic.replication_factor, resolved)
    });
    (settings, config.client_listeners().unwrap(), topics.collect::<Vec<_>>())
}

/// Whether no value in `file`, in any format or encoding, can be a path that leaves the file's directory.
///
/// A slash may stand only as in `6/minute` and `SSL://`, where as part of a path it follows a directory that is not
/// there. With escapes or UTF-16, which hide what a slash follows, there may be none, nor anything like `\u002f`.
pub fn stays_inside(file: &[u8]) -> bool {
    let is_plain = !file.contains(&b'\\') && !file.contains(&0);
    (0..file.len()).all(|at| match file.split_at(at) {
        ([.., b'0'..=b'9'] | [.., b'A'..=b'Z', b':'] | [.., b'A'..=b'Z', b':', b'/'], [b'/', ..]) => is_plain,
        (_, [b'/', ..]) => false,
        (_, [b'2', next, ..]) => is_plain || (next.is_ascii_graphic() && !b"fF\\".contains(next)),
        _ => true,
    })
}

/// The same text as another editor would save it, if it can be.
fn encoded_again(file: &[u8], encoding: usize, name: &str) -> Option<Vec<u8>> {
    let text = str::from_utf8(file).ok().filter(|text| !text.contains(['\0', '\r']))?;
    let marked = format!("\u{feff}{text}");
    let unmarked = Some(text).filter(|text| text.starts_with(|first: char| first.is_ascii()));
    Some(match encoding % 8 {
        0 => marked.into_bytes(),
        1 => text.replace('\n', "\r\n").into_bytes(),
        2 => text.replace('\n', "\r").into_bytes(),
        3 => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        4 => marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        5 => unmarked?.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        6 => unmarked?.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => {
            let latin1: Vec<u8> = unmarked?.chars().map(u8::try_from).collect::<Result<_, _>>().ok()?;
            Some(latin1).filter(|latin1| name.ends_with(".properties") && str::from_utf8(latin1).is_err())?
        }
    })
}

const TOML_FILES: [&str; 6] = [
    include_str!("../../../config/examples/secure.toml"),
    include_str!("../../../config/examples/single.toml"),
    include_str!("../../../config/examples/node1.toml"),
    include_str!("../../../config/tests/policies.toml"),
    "rack = \"z\\u00fcrich\"\n[log.\"a.b\"]\npartitioning_mode = 'guarded'\nguard_keys = ['\\x00', 'é,', '@']\n",
    "[log.a]\npartitioning_mode = 'dynamic'\ninitial_partitions = 3\nguard_keys = 'sample'\n\x1ea\nb\n\\xff\nb\nc\n",
];
const PROPERTIES_FILES: [&str; 3] = [
    include_str!("../../../config/tests/secured.properties"),
    include_str!("../../../config/tests/server.properties"),
    "log.dirs : a,\\\n  b\nbroker.rack z\\u00fcrich é\n! a comment\nlog.roll.hours=1\n",
];

pub fn seed(rng: &mut Rng) -> Vec<u8> {
    let is_toml = rng.u8(..3) > 0;
    let example = pick(rng, if is_toml { &TOML_FILES } else { &PROPERTIES_FILES }).replace("/etc/anabranch/", "");
    let is_safe = |line: &&str| stays_inside(line.as_bytes()) && !line.starts_with('#');
    let mut text: String = example.split_inclusive('\n').filter(is_safe).collect();
    // A few settings at their defaults, so that every name turns up in some seed.
    let is_wanted = |rng: &mut Rng, line: &str| is_safe(&line) && !line.contains('\\') && rng.u8(..12) == 0;
    if is_toml && !text.contains(['\\', SEPARATOR.into()]) && rng.bool() {
        let printed = load(&scratch_dir().path().join(NAMES[0]), text.as_bytes()).unwrap().to_toml();
        let lines = printed.lines().filter(|line| !line.ends_with("# default") || is_wanted(rng, line));
        text = lines.filter(is_safe).flat_map(|line| [line.split(" #").next().unwrap().trim_end(), "\n"]).collect();
    } else if !is_toml && !text.contains('\\') {
        let settings = BrokerConfig::default().describe();
        let unset = settings.iter().filter(|setting| !example.contains(setting.name) && setting.name != "listen");
        let lines = unset.map(|setting| format!("{}={}\n", setting.name, setting.value()));
        text.extend(lines.filter(|line| is_wanted(rng, line)));
    }
    let name = if rng.u8(..4) == 0 { 2 } else { u8::from(!is_toml) };
    [&[name + NAMES.len() as u8 * rng.u8(..8)], text.as_bytes()].concat()
}
