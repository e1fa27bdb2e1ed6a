//! Files with secrets and certificates, and values that follow them while the node runs. No error quotes their text.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use parking_lot::{Mutex, RwLock};
use ring::digest::{SHA256, digest};
use tokio::signal::unix::Signal;

const MAX_FILE_BYTES: u64 = 4 << 20;
const MAX_PASSWORD_BYTES: usize = 4096;
const CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// The text of a file, without a byte-order mark.
pub fn read(path: &Path) -> anyhow::Result<String> {
    File::open(path).map_err(Into::into).and_then(read_from).with_context(|| format!("cannot read {}", path.display()))
}

pub fn read_from(source: impl Read) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is larger than {} MiB", MAX_FILE_BYTES >> 20);
    let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    let text = text.context("it is not UTF-8 text; UTF-16, DER, JKS and PKCS12 files must be converted")?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// The password in `text`, which is all of it but the line end.
pub fn password(text: &str) -> anyhow::Result<String> {
    let password = text.trim_end_matches(['\r', '\n']);
    ensure!(!password.is_empty(), "the password is empty");
    ensure!(!password.contains(['\r', '\n']), "the password has more than one line");
    ensure!(password.len() <= MAX_PASSWORD_BYTES, "the password is longer than {MAX_PASSWORD_BYTES} bytes");
    Ok(password.to_owned())
}

pub fn read_password(path: &Path) -> anyhow::Result<String> {
    password(&read(path)?).with_context(|| path.display().to_string())
}

/// `None` if the variable is unset or empty.
pub fn password_from_env(name: &str) -> anyhow::Result<Option<String>> {
    let Some(value) = std::env::var_os(name).filter(|value| !value.is_empty()) else { return Ok(None) };
    value.to_str().context("it is not UTF-8").and_then(password).map(Some).with_context(|| name.to_owned())
}

/// A value that is built from files, and again when they change.
pub struct Followed<T> {
    what: String,
    paths: Vec<PathBuf>,
    build: Box<dyn Fn() -> anyhow::Result<T> + Send + Sync>,
    /// Of the files at the last attempt, good or bad.
    fingerprints: Mutex<Vec<Option<Vec<u8>>>>,
    value: RwLock<T>,
}

fn fingerprints(paths: &[PathBuf]) -> Vec<Option<Vec<u8>>> {
    paths.iter().map(|path| Some(digest(&SHA256, read(path).ok()?.as_bytes()).as_ref().to_vec())).collect()
}

impl<T: Clone> Followed<T> {
    pub fn new(
        what: String,
        paths: Vec<PathBuf>,
        build: impl Fn() -> anyhow::Result<T> + Send + Sync + 'static,
    ) -> anyhow::Result<Arc<Self>> {
        // A pipe would be empty at the second reading, or never end.
        for path in &paths {
            ensure!(path.is_file() || !path.exists(), "cannot load {what}: {} is not a regular file", path.display());
        }
        let fingerprints = Mutex::new(fingerprints(&paths));
        let value = RwLock::new(build().with_context(|| format!("cannot load {what}"))?);
        Ok(Arc::new(Self { what, paths, build: Box::new(build), fingerprints, value }))
    }

    pub fn get(&self) -> T {
        self.value.read().clone()
    }
}

pub trait Reload: Send + Sync {
    fn reload(&self, even_if_unchanged: bool);
}

impl<T: Send + Sync> Reload for Followed<T> {
    fn reload(&self, even_if_unchanged: bool) {
        // Taken before the value is built, so that a change in between is seen the next time.
        let now = fingerprints(&self.paths);
        if std::mem::replace(&mut *self.fingerprints.lock(), now.clone()) == now && !even_if_unchanged {
            return;
        }
        match (self.build)() {
            Ok(value) => {
                *self.value.write() = value;
                tracing::info!("reloaded {}", self.what);
            }
            Err(error) => tracing::error!("cannot reload {}, so nothing changes: {error:#}", self.what),
        }
    }
}

/// Reloads what has changed, and everything at a hang-up signal. Never ends.
pub async fn follow(all: Vec<Arc<dyn Reload>>, mut hangups: Signal) {
    loop {
        let is_asked = tokio::select! {
            Some(()) = hangups.recv() => true,
            () = tokio::time::sleep(CHECK_INTERVAL), if !all.is_empty() => false,
            else => std::future::pending().await,
        };
        if all.is_empty() {
            tracing::info!("SIGHUP reloads certificates and the peer secret, and this node has neither");
        }
        let all = all.clone();
        let _ = tokio::task::spawn_blocking(move || all.iter().for_each(|each| each.reload(is_asked))).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_file_reads_the_same_however_it_was_saved_or_is_refused_unquoted() {
        let read =
            |bytes: &[u8]| read_from(bytes).and_then(|text| password(&text)).map_err(|error| format!("{error:#}"));
        for saved in [" pä ss ", " pä ss \n", "\u{feff} pä ss \r\n\r\n"] {
            assert_eq!(read(saved.as_bytes()).unwrap(), " pä ss ");
        }
        let refused: [(&[u8], &str); 4] =
            [(b"\n", "empty"), (b"xyz\nxyz", "one line"), (b"x\0y\0z\0", "UTF-16"), (b"xyz\xe4", "UTF-8")];
        for (bytes, cause) in refused {
            assert!(read(bytes).is_err_and(|error| error.contains(cause) && !error.contains("xyz")), "{cause}");
        }
    }
}
