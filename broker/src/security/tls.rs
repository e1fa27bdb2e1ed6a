//! TLS settings from PEM files, for listeners and for the command line.

use std::path::Path;
use std::sync::Arc;

use anabranch_config::{ClientAuth, ListenerSecurity};
use anyhow::{Context, anyhow, bail, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::files;

/// The first byte of every TLS connection. As that of a frame's size it would claim 350 MiB.
pub const HANDSHAKE_BYTE: u8 = 0x16;

#[allow(deprecated, reason = "only for its lack of post-quantum key exchange, which the manual states")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn server_config(security: &ListenerSecurity) -> anyhow::Result<Arc<ServerConfig>> {
    let verifier = match security.client_auth {
        ClientAuth::None => WebPkiClientVerifier::no_client_auth(),
        wanted => {
            let roots = roots(security.ca.as_deref().context("ssl.ca.location is not set")?)?;
            let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider());
            if wanted == ClientAuth::Required { verifier.build() } else { verifier.allow_unauthenticated().build() }?
        }
    };
    let certificate = security.certificate.as_deref().context("ssl.certificate.location is not set")?;
    let builder = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier);
    with_identity(certificate, security.key.as_deref(), |chain, key| builder.with_single_cert(chain, key))
        .map(without_resumption)
}

/// Connections are long-lived, and each one proves itself anew.
pub fn without_resumption(mut config: ServerConfig) -> Arc<ServerConfig> {
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Arc::new(config)
}

/// Without `ca`, trusts what the system trusts.
pub fn client_config(
    ca: Option<&Path>,
    certificate: Option<&Path>,
    key: Option<&Path>,
) -> anyhow::Result<ClientConfig> {
    let system = || {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Ok(roots)
    };
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(ca.map_or_else(system, roots)?);
    match certificate {
        Some(certificate) => with_identity(certificate, key, |chain, key| builder.with_client_auth_cert(chain, key)),
        None => Ok(builder.with_no_client_auth()),
    }
}

fn with_identity<T>(
    certificate: &Path,
    key: Option<&Path>,
    build: impl FnOnce(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) -> Result<T, rustls::Error>,
) -> anyhow::Result<T> {
    let key = key.unwrap_or(certificate);
    build(certificates(certificate)?, private_key(key)?).map_err(|error| {
        let (certificate, key) = (certificate.display(), key.display());
        match error {
            rustls::Error::InconsistentKeys(_) => {
                anyhow!("the key in {key} is not that of the first certificate in {certificate}")
            }
            _ => anyhow!("cannot use the certificate in {certificate} with the key in {key}: {error}"),
        }
    })
}

fn roots(path: &Path) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).with_context(|| format!("{} has a certificate that cannot be read", path.display()))?;
    }
    Ok(roots)
}

/// Pasting from YAML or a web page leaves the lines indented.
fn read_pem(path: &Path) -> anyhow::Result<String> {
    Ok(files::read(path)?.split(['\r', '\n']).flat_map(|line| [line.trim(), "\n"]).collect())
}

// The parser's own errors quote the file, which may hold a key.
fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let all: Option<Vec<_>> = CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).map(Result::ok).collect();
    let all = all.with_context(|| format!("{} is not well-formed PEM: it may be cut short", path.display()))?;
    ensure!(!all.is_empty(), "{} has no certificate in PEM form", path.display());
    Ok(all)
}

fn private_key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    let text = read_pem(path)?;
    if text.contains("BEGIN ENCRYPTED") || text.contains("4,ENCRYPTED") {
        bail!("the key in {} is encrypted; save a plain copy with `openssl pkey`", path.display());
    }
    let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).ok();
    key.with_context(|| format!("{} has no private key in PEM form", path.display()))
}
