//! How a client command proves who it is: the flags and environment variables for TLS and SASL.

use std::env;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use rustix::termios::{LocalModes, OptionalActions, tcgetattr, tcsetattr};

use crate::security::sasl::Mechanism;
use crate::security::scram::Hash;
use crate::security::{files, tls};

#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "TLS and login (or set ANABRANCH_TLS, ANABRANCH_SASL_USER and so on)")]
pub struct LoginArgs {
    /// Connect by TLS; the other --tls options imply it
    #[arg(long, global = true)]
    tls: bool,
    /// Trust the authorities in this PEM file [default: the system's]
    #[arg(long, global = true, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Present the certificate in this PEM file
    #[arg(long, global = true, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key [default: in its file]
    #[arg(long, global = true, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Log in as this user
    #[arg(long, global = true, value_name = "NAME")]
    sasl_user: Option<String>,
    /// Read that user's password from this file [default: ANABRANCH_SASL_PASSWORD, or a prompt]
    #[arg(long, global = true, value_name = "FILE")]
    sasl_password_file: Option<PathBuf>,
    /// SCRAM-SHA-256, SCRAM-SHA-512 or PLAIN [default: SCRAM-SHA-256]
    #[arg(long, global = true, value_name = "NAME")]
    sasl_mechanism: Option<String>,
}

#[derive(Default)]
pub struct Login {
    pub tls: Option<Arc<rustls::ClientConfig>>,
    pub sasl: Option<Sasl>,
}

pub struct Sasl {
    pub mechanism: Mechanism,
    pub user: String,
    pub password: String,
}

fn variable(name: &str) -> Option<std::ffi::OsString> {
    env::var_os(format!("ANABRANCH_{name}")).filter(|value| !value.is_empty())
}

impl LoginArgs {
    /// Reads the files, and may prompt.
    pub fn resolve(&self) -> anyhow::Result<Login> {
        let path = |flag: &Option<PathBuf>, name| flag.clone().or_else(|| variable(name).map(PathBuf::from));
        let text =
            |flag: &Option<String>, name| flag.clone().or_else(|| Some(variable(name)?.to_string_lossy().into_owned()));
        let (ca, certificate, key) =
            (path(&self.tls_ca, "TLS_CA"), path(&self.tls_cert, "TLS_CERT"), path(&self.tls_key, "TLS_KEY"));
        ensure!(key.is_none() || certificate.is_some(), "--tls-key needs --tls-cert");
        let is_switched_on = match text(&None, "TLS").map(|value| value.to_ascii_lowercase()).as_deref() {
            None | Some("0" | "false") => self.tls,
            Some("1" | "true") => true,
            Some(_) => bail!("ANABRANCH_TLS must be true or false"),
        };
        let config = || tls::client_config(ca.as_deref(), certificate.as_deref(), key.as_deref()).map(Arc::new);
        let tls = (is_switched_on || ca.is_some() || certificate.is_some()).then(config).transpose()?;

        let Some(user) = text(&self.sasl_user, "SASL_USER") else {
            ensure!(self.sasl_mechanism.is_none() && self.sasl_password_file.is_none(), "a login needs --sasl-user");
            return Ok(Login { tls, sasl: None });
        };
        let mechanism = match text(&self.sasl_mechanism, "SASL_MECHANISM") {
            Some(name) => Mechanism::named(&name.to_ascii_uppercase())
                .context("--sasl-mechanism must be SCRAM-SHA-256, SCRAM-SHA-512 or PLAIN")?,
            None => Mechanism::Scram(Hash::Sha256),
        };
        let password = match path(&self.sasl_password_file, "SASL_PASSWORD_FILE") {
            Some(file) => files::read_password(&file)?,
            None => match files::password_from_env("ANABRANCH_SASL_PASSWORD")? {
                Some(password) => password,
                None if io::stdin().is_terminal() => prompt(&format!("Password of {user}"))?,
                None => {
                    bail!("--sasl-user needs a password: give --sasl-password-file, or set ANABRANCH_SASL_PASSWORD")
                }
            },
        };
        Ok(Login { tls, sasl: Some(Sasl { mechanism, user, password }) })
    }
}

/// Reads a password from the terminal without showing it.
pub fn prompt(label: &str) -> anyhow::Result<String> {
    let (terminal, mut line) = (io::stdin(), String::new());
    let usual = tcgetattr(&terminal)?;
    let mut quiet = usual.clone();
    quiet.local_modes = quiet.local_modes.difference(LocalModes::ECHO) | LocalModes::ECHONL;
    tcsetattr(&terminal, OptionalActions::Now, &quiet)?;
    let read = write!(io::stderr(), "{label}: ").and_then(|()| terminal.read_line(&mut line));
    tcsetattr(&terminal, OptionalActions::Now, &usual)?;
    read.context("cannot read the password")?;
    files::password(&line)
}
