//! Certificates for brokers and their clients.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType, IsCa, KeyPair};
use tempfile::TempDir;

/// A certificate authority with its files. All have the same name, so that a client presents its certificate to any.
pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    home: TempDir,
}

/// The paths of a certificate, of its key, and of a file with both.
pub struct Identity {
    pub certificate: String,
    pub key: String,
    pub both: String,
}

impl Authority {
    pub fn generate() -> Authority {
        let mut params = named("authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().expect("make a key"));
        let authority =
            Authority { issuer: issuer.expect("sign"), home: tempfile::tempdir().expect("make a directory") };
        authority.save("ca.pem", &authority.issuer.pem());
        authority
    }

    /// The path of its own certificate.
    pub fn ca(&self) -> String {
        self.path("ca.pem")
    }

    /// A certificate for `CN=name,O=Tests` that is valid for 127.0.0.1.
    pub fn issue(&self, name: &str) -> Identity {
        let key = KeyPair::generate().expect("make a key");
        let (certificate, key) = (named(name).signed_by(&key, &self.issuer).expect("sign").pem(), key.serialize_pem());
        Identity {
            certificate: self.save(&format!("{name}.crt"), &certificate),
            key: self.save(&format!("{name}.key"), &key),
            both: self.save(&format!("{name}.pem"), &(key + &certificate)),
        }
    }

    fn path(&self, file: &str) -> String {
        self.home.path().join(file).display().to_string()
    }

    fn save(&self, file: &str, text: &str) -> String {
        fs::write(self.path(file), text).expect("write a PEM file");
        self.path(file)
    }
}

fn named(name: &str) -> CertificateParams {
    let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).expect("an address is a valid name");
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationName, "Tests");
    params.distinguished_name.push(DnType::CommonName, name);
    params
}
