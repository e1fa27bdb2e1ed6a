//! Runs every command of the README and the getting-started page, read from the pages themselves.

use std::fs;
use std::path::Path;

use compat_tests::anabranch_binary;

use super::shell::Shell;
use crate::support::in_repository;

/// The commands that cannot run inside the suite, each with the script that does run it.
const RUN_ELSEWHERE: [(&str, &str); 6] = [
    ("scripts/test", ".ci/run"),
    ("apt install kcat", "scripts/test"),
    ("cargo install --locked --path broker", "scripts/package-check"),
    ("cargo install --locked --git URL anabranch", "scripts/package-check"),
    ("scripts/package-deb", "scripts/package-check"),
    ("scripts/package-check", "scripts/package-check"),
];

/// Code within a sentence is a command if it begins like this.
const OPENINGS: [&str; 10] =
    ["anabranch ", "target/", "scripts/", "cargo ", "kcat ", "apt ", "sudo ", "docker ", "curl ", "systemctl "];

fn enter(shell: &mut Shell, line: &str) {
    match RUN_ELSEWHERE.iter().find(|(command, _)| *command == line) {
        Some((_, script)) => assert!(in_repository(script).is_file(), "there is no {script}"),
        None => shell.enter(line),
    }
}

/// Runs the `sh` blocks and waits for what the `text` blocks show, then for `outcome`. The commands in the prose follow.
fn run_page(page: &str, binary: &Path, outcome: &str) {
    let (page, mut shell) = (fs::read_to_string(in_repository(page)).unwrap(), Shell::new(binary));
    let (mut entered, pieces) = (Vec::new(), page.split("```"));
    for block in pieces.clone().skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", lines) => entered.extend(
                (lines.lines().map(|line| line.split(" #").next().unwrap().trim()))
                    .filter(|line| !line.is_empty() && !line.starts_with('#'))
                    .inspect(|line| enter(&mut shell, line)),
            ),
            ("text", output) => shell.await_output(output),
            ("toml", _) => {}
            (other, _) => panic!("a block of {other:?} could hide commands: mark it as sh, text or toml"),
        }
    }
    shell.await_output(outcome);
    let spans = pieces.step_by(2).flat_map(|prose| prose.split('`').skip(1).step_by(2));
    for span in spans.map(|span| span.replace('\n', " ")) {
        let shortens = |line: &&str| span.split(' ').all(|word| line.split(' ').any(|each| each.ends_with(word)));
        if OPENINGS.iter().any(|opening| span.starts_with(opening)) && !entered.iter().any(shortens) {
            enter(&mut shell, &span);
        }
    }
    shell.interrupt_all();
}

pub fn run_readme(binary: &Path) {
    run_page("README.md", binary, "partition 0: pear=1\npartition 1: pear=2");
}

/// `scripts/package-check` runs this one by name.
#[test]
fn the_readme_runs() {
    run_readme(anabranch_binary());
}

#[test]
fn getting_started_runs_and_prints_what_it_shows() {
    run_page(
        "docs/getting-started.md",
        anabranch_binary(),
        "The cluster is ready. Its data is in ./data/cluster, and Ctrl-C stops it.",
    );
}
