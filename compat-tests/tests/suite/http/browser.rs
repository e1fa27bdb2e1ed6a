//! Headless Chromium with one page, driven through its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use compat_tests::{PATIENCE, wait_for};
use serde_json::{Value, json};
use tempfile::TempDir;

const FLAGS: [&str; 11] = [
    "--headless",
    "--remote-debugging-pipe",
    "--window-size=1280,1000",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

/// Chromium ends when its pipe closes, however the test does.
pub struct Browser {
    child: Child,
    pipe: BufReader<UnixStream>,
    session: Option<Value>,
    calls: u32,
    /// All that it has reported unasked.
    pub events: Vec<Value>,
    home: TempDir,
}

impl Browser {
    pub fn start() -> Browser {
        let (home, (ours, theirs)) = (tempfile::tempdir().unwrap(), UnixStream::pair().unwrap());
        ours.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut command = Command::new("sh");
        // It reads from descriptor 3 and writes to 4.
        command.args(["-c", r#"exec "$0" "$@" 3<&0 4<&0 </dev/null >&2"#]);
        command.arg(env::var_os("ANABRANCH_BROWSER").unwrap_or("chromium".into())).args(FLAGS);
        command.arg(format!("--user-data-dir={}", home.path().join("profile").display()));
        command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        command.stdin(Stdio::from(OwnedFd::from(theirs))).stderr(fs::File::create(home.path().join("log")).unwrap());
        let child = command.spawn().unwrap();
        drop(command);

        let mut browser =
            Browser { child, pipe: BufReader::new(ours), session: None, calls: 0, events: Vec::new(), home };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}))["targetId"].take();
        let mut attached = browser.call("Target.attachToTarget", json!({"targetId": target, "flatten": true}));
        browser.session = Some(attached["sessionId"].take());
        for domain in ["Page", "Runtime", "Log", "Network"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser
    }

    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": params});
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        // A failure shows as the lack of a reply.
        let _ = self.pipe.get_mut().write_all(format!("{call}\0").as_bytes());
        loop {
            let mut bytes = Vec::new();
            if self.pipe.read_until(0, &mut bytes).is_err() || bytes.pop() != Some(0) {
                let log = fs::read_to_string(self.home.path().join("log")).unwrap_or_default();
                panic!("Chromium, which scripts/test installs, did not answer {method}:\n{log}");
            }
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            assert_ne!(message["method"], "Page.javascriptDialogOpening", "a script has run: {message}");
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    pub fn evaluate(&mut self, expression: &str) -> Value {
        let mut reply = self.call("Runtime.evaluate", json!({"expression": expression, "returnByValue": true}));
        assert!(reply["exceptionDetails"].is_null(), "{expression}: {reply}");
        reply["result"]["value"].take()
    }

    /// Waits until the texts of the elements that `selector` finds pass the test.
    #[track_caller]
    pub fn await_texts(&mut self, selector: &str, test: impl Fn(&[String]) -> bool) {
        wait_for(selector, || {
            let query = format!("[...document.querySelectorAll({})].map(each => each.textContent)", json!(selector));
            let texts: Vec<String> = serde_json::from_value(self.evaluate(&query)).unwrap();
            if test(&texts) {
                Ok(())
            } else {
                Err(format!("{texts:?} in {}", self.evaluate("document.body?.innerText")))
            }
        });
    }

    #[track_caller]
    pub fn await_text(&mut self, selector: &str, part: &str) {
        self.await_texts(selector, |texts| texts.iter().any(|text| text.contains(part)));
    }

    /// Waits for an element with this in its text, and clicks it.
    #[track_caller]
    pub fn click(&mut self, selector: &str, part: &str) {
        self.await_text(selector, part);
        let (selector, part) = (json!(selector), json!(part));
        self.evaluate(&format!(
            "[...document.querySelectorAll({selector})].find(each => each.textContent.includes({part})).click()"
        ));
    }

    /// Saves a picture if `ANABRANCH_SCREENSHOTS` names a directory.
    pub fn screenshot(&mut self, name: &str) {
        if let Ok(directory) = env::var("ANABRANCH_SCREENSHOTS") {
            let picture = self.call("Page.captureScreenshot", json!({}));
            fs::write(format!("{directory}/{name}.png"), STANDARD.decode(picture["data"].as_str().unwrap()).unwrap())
                .unwrap();
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Once it has ended by itself, nothing writes to the directory that is about to be removed.
        let _ = self.pipe.get_mut().shutdown(std::net::Shutdown::Write);
        let _ = std::io::copy(&mut self.pipe, &mut std::io::sink());
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
