//! Mutual TLS between nodes, from a secret that they share.
//!
//! Each node derives the same Ed25519 key from the secret, and accepts only that key from the other side (as a raw
//! public key, RFC 7250). So there are no certificates to issue, and TLS 1.3 does all the proving and encrypting.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::files::{self, Followed};
use super::scram::Hash;
use super::tls;

/// Whoever can connect can try guesses at leisure, so the secret must be beyond guessing.
const MIN_SECRET_BYTES: usize = 32;
/// Both are part of the peer protocol.
const DERIVATION_LABEL: &[u8] = b"anabranch peer key 1";
const PKCS8_BEFORE_SEED: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

#[derive(Clone)]
pub struct PeerSecret {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl PeerSecret {
    pub fn follow(path: &Path) -> anyhow::Result<Arc<Followed<Self>>> {
        let own = path.to_owned();
        let build = move || Self::parse(&files::read(&own)?).with_context(|| own.display().to_string());
        Followed::new("peer.secret.file".to_owned(), vec![path.to_owned()], build)
    }

    /// One secret to a line. The node proves itself with the first, and accepts any, so that they can be replaced.
    fn parse(text: &str) -> anyhow::Result<Self> {
        let secrets = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        let keys = secrets.map(derive_key).collect::<anyhow::Result<Vec<_>>>()?;
        let own = keys.first().context("it has no secret; make one with `openssl rand -hex 32`")?;
        let verifier = Arc::new(Verifier {
            accepted: keys.iter().flat_map(|key| key.cert.clone()).collect(),
            algorithms: tls::provider().signature_verification_algorithms,
        });
        let mut client = ClientConfig::builder_with_provider(tls::provider())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(own.clone())));
        client.resumption = Resumption::disabled();
        let server = ServerConfig::builder_with_provider(tls::provider())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(own.clone())));
        Ok(Self { connector: Arc::new(client).into(), acceptor: tls::without_resumption(server).into() })
    }

    /// The other side may still refuse this one's key, which the first read then shows.
    pub async fn connect(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let name = ServerName::from(socket.peer_addr()?.ip());
        Ok(self.connector.connect(name, socket).await?.into())
    }

    pub async fn accept(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        Ok(self.acceptor.accept(socket).await?.into())
    }
}

/// What an error of TLS says about the other node.
pub fn explain(error: io::Error) -> io::Error {
    let cause = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(Error::InvalidCertificate(_) | Error::AlertReceived(AlertDescription::AccessDenied)) => {
            "it has another secret in peer.secret.file".to_owned()
        }
        Some(Error::InvalidMessage(_)) => "this node has a peer.secret.file, and it has none".to_owned(),
        Some(other) => format!("it does not prove that it has the secret in peer.secret.file: {other}"),
        // Frames carry their sizes, so TLS's own farewell is not needed, nor its absence worth a mention.
        None if error.kind() == io::ErrorKind::UnexpectedEof => {
            return io::Error::new(error.kind(), "the connection was closed");
        }
        None => return error,
    };
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

fn derive_key(secret: &str) -> anyhow::Result<Arc<CertifiedKey>> {
    ensure!(
        secret.len() >= MIN_SECRET_BYTES && !secret.contains(char::is_whitespace),
        "each line must be a secret of at least {MIN_SECRET_BYTES} random characters without blanks, as from `openssl rand -hex 32`"
    );
    let seed = Hash::Sha256.hmac(DERIVATION_LABEL, secret);
    let key =
        rustls::crypto::ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from([PKCS8_BEFORE_SEED, &seed].concat()))?;
    let public = CertificateDer::from(key.public_key().context("the derived key has no public half")?.to_vec());
    Ok(Arc::new(CertifiedKey::new(vec![public], key)))
}

#[derive(Debug)]
struct Verifier {
    accepted: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn check(&self, key: &CertificateDer<'_>) -> Result<(), Error> {
        let is_accepted = self.accepted.iter().any(|accepted| accepted.as_ref() == key.as_ref());
        is_accepted.then_some(()).ok_or(CertificateError::ApplicationVerificationFailure.into())
    }
}

/// The methods that the two verifier traits have in common.
macro_rules! raw_key_methods {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature_with_raw_key(message, &key.as_ref().into(), signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }

    raw_key_methods!();
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }

    raw_key_methods!();
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: &str = "0123456789abcdef0123456789abcdef";
    const NEW: &str = "fedcba9876543210fedcba9876543210";

    async fn meet(client: &PeerSecret, server: &PeerSecret) -> [bool; 2] {
        let (near, far) = tokio::io::duplex(1 << 16);
        let name = ServerName::try_from("peer").unwrap();
        let (client, server) = tokio::join!(client.connector.connect(name, near), server.acceptor.accept(far));
        [client.is_ok(), server.is_ok()]
    }

    #[tokio::test]
    async fn each_side_accepts_only_the_secrets_in_its_file() {
        let [old, new, both, swapped] = [OLD, NEW, &format!("{OLD}\r\n# next\r\n {NEW}\r\n"), &format!("{NEW}\n{OLD}")]
            .map(|text| PeerSecret::parse(text).unwrap());
        for (a, b) in [(&old, &old), (&old, &both), (&both, &swapped), (&swapped, &new)] {
            assert_eq!([meet(a, b).await, meet(b, a).await], [[true; 2]; 2]);
        }
        assert_eq!(meet(&old, &new).await, [false, false]);
        assert_eq!(meet(&swapped, &old).await, [true, false]);
        assert!(
            ["", "short", "a line of words that is long enough"].iter().all(|text| PeerSecret::parse(text).is_err())
        );
    }

    /// Anyone who connects is shown the public key.
    #[tokio::test]
    async fn the_public_key_without_the_secret_is_refused() {
        let honest = PeerSecret::parse(OLD).unwrap();
        let key =
            Arc::new(CertifiedKey::new(derive_key(OLD).unwrap().cert.clone(), derive_key(NEW).unwrap().key.clone()));
        let (mut client, mut server) =
            (ClientConfig::clone(honest.connector.config()), ServerConfig::clone(honest.acceptor.config()));
        client.client_auth_cert_resolver = Arc::new(AlwaysResolvesClientRawPublicKeys::new(key.clone()));
        server.cert_resolver = Arc::new(AlwaysResolvesServerRawPublicKeys::new(key));
        let other = PeerSecret { connector: Arc::new(client).into(), acceptor: Arc::new(server).into() };
        assert!(!meet(&other, &honest).await[1] && !meet(&honest, &other).await[0]);
    }
}
