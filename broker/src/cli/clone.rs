//! `anabranch topic clone`.

use anyhow::ensure;

use super::client::{ClientArgs, unexpected_reply};
use super::{output, topic_settings, topic_view};
use crate::admin::{AdminReply, AdminRequest};
use crate::clones::{CloneSpec, Source};

#[derive(clap::Args)]
pub struct CloneArgs {
    /// The topic to make
    #[arg(value_name = "NEW")]
    name: String,
    /// A topic, or its keys from FROM up to but without TO; either may be left out. May be repeated, without overlap
    #[arg(long = "source", value_name = "TOPIC[:FROM..TO]", required = true, num_args = 1..)]
    sources: Vec<String>,
    /// A setting in which the clone differs from its first source; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    config: Vec<String>,
}

pub fn run(CloneArgs { name, sources, config }: CloneArgs, client: &ClientArgs) -> anyhow::Result<()> {
    let sources = sources.iter().map(|text| source(text)).collect::<anyhow::Result<_>>()?;
    let settings = topic_settings(&config)?;
    let request = AdminRequest::CloneTopic(CloneSpec { name, sources, settings });
    let AdminReply::Topic(topic) = output::during("Cloning", || client.call(&request))? else {
        return Err(unexpected_reply());
    };
    if client.json {
        return output::print_json(&topic);
    }
    output::print(&format!("Cloned into {} topic {}.\n\n{}", topic.mode, topic.name, topic_view::partitions(&topic)))
}

/// A topic's name has no colon, but a key may.
fn source(text: &str) -> anyhow::Result<Source> {
    let (topic, keys) = text.split_once(':').unwrap_or((text, ".."));
    let (from, to) = keys.split_once("..").unwrap_or_default();
    ensure!(
        keys.contains("..") && keys.find("..") == keys.rfind(".."),
        "--source takes TOPIC or TOPIC:FROM..TO, not {text:?}; in a key, write a dot beside another as \\x2e"
    );
    let [from, to] = [from, to].map(|key| (!key.is_empty()).then(|| key.to_owned()));
    Ok(Source { topic: topic.to_owned(), from, to })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_has_one_reading_or_is_refused() {
        let read = |text| source(text).ok().map(|source| format!("{} {:?} {:?}", source.topic, source.from, source.to));
        assert_eq!(read("a.b").unwrap(), "a.b None None");
        assert_eq!(read("t:user:1..user:2").unwrap(), r#"t Some("user:1") Some("user:2")"#);
        assert_eq!(read("t:..m").unwrap(), r#"t None Some("m")"#);
        assert_eq!(["t:", "t:a", "t:a...b", "t:a..b..c"].map(read), [None, None, None, None]);
    }
}
