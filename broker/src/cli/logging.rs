//! The broker's log: standard error, as text or JSON lines, at the levels that `ANABRANCH_LOG` asks for.

use std::io::{self, IsTerminal};

use anyhow::Context;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;

pub fn start(json: bool) -> anyhow::Result<()> {
    let filter = filter(&std::env::var_os("ANABRANCH_LOG").unwrap_or_default().to_string_lossy())?;
    let colours = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    // Module names only help someone who is debugging.
    let verbose =
        filter.iter().map(|(_, level)| level).chain(filter.default_level()).any(|level| level > LevelFilter::INFO);
    let format = tracing_subscriber::fmt::layer().with_writer(io::stderr);
    let format = match json {
        true => format.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed(),
        false => format.with_ansi(colours).with_target(verbose).boxed(),
    };
    Ok(tracing::subscriber::set_global_default(tracing_subscriber::registry().with(format).with(filter))?)
}

/// Reads `LEVEL,MODULE=LEVEL,...`. `Targets` has a parser, but it takes a misspelt level for a module and logs nothing.
fn filter(directives: &str) -> anyhow::Result<Targets> {
    // The Raft library reports routine events, such as a peer that is down, as errors, and for every partition.
    let mut filter = Targets::new().with_default(LevelFilter::INFO).with_target("openraft", LevelFilter::OFF);
    for directive in directives.split(',').map(str::trim).filter(|directive| !directive.is_empty()) {
        let (module, level) = directive.split_once('=').unwrap_or(("", directive));
        let level: LevelFilter = level.trim().parse().ok().with_context(|| {
            format!("ANABRANCH_LOG has the level {level:?}: it must be one of off, error, warn, info, debug, trace")
        })?;
        filter = if module.is_empty() { filter.with_default(level) } else { filter.with_target(module.trim(), level) };
    }
    Ok(filter)
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    #[test]
    fn the_raft_library_logs_only_when_named() {
        let debug = filter("debug").unwrap();
        assert!(debug.would_enable("anabranch::net", &Level::DEBUG));
        assert!(!debug.would_enable("openraft::core", &Level::ERROR));
        let named = filter("openraft=debug").unwrap();
        assert!(named.would_enable("openraft::core", &Level::DEBUG));
        assert!(named.would_enable("anabranch", &Level::INFO) && !named.would_enable("anabranch", &Level::DEBUG));
    }

    #[test]
    fn a_misspelt_level_is_refused() {
        assert!(filter("debgu").unwrap_err().to_string().contains("\"debgu\""));
    }
}
