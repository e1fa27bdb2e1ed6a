//! A certificate's subject in the form of RFC 2253, written as Java writes it, so that Kafka's ACLs carry over.

use x509_cert::Certificate;
use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::der::{Decode, Encode, Tag, Tagged};

/// Any other attribute goes by its number, with its value in hexadecimal.
const KEYWORDS: [(&str, &str); 9] = [
    ("2.5.4.3", "CN"),
    ("2.5.4.6", "C"),
    ("2.5.4.7", "L"),
    ("2.5.4.8", "ST"),
    ("2.5.4.9", "STREET"),
    ("2.5.4.10", "O"),
    ("2.5.4.11", "OU"),
    ("0.9.2342.19200300.100.1.1", "UID"),
    ("0.9.2342.19200300.100.1.25", "DC"),
];

pub fn subject(certificate: &[u8]) -> Result<String, x509_cert::der::Error> {
    let subject = Certificate::from_der(certificate)?.tbs_certificate.subject;
    let parts =
        subject.0.iter().rev().map(|part| Ok(part.0.iter().map(attribute).collect::<Result<Vec<_>, _>>()?.join("+")));
    Ok(parts.collect::<Result<Vec<_>, x509_cert::der::Error>>()?.join(","))
}

fn attribute(attribute: &AttributeTypeAndValue) -> Result<String, x509_cert::der::Error> {
    let (number, bytes) = (attribute.oid.to_string(), attribute.value.value());
    let keyword = KEYWORDS.iter().find(|(known, _)| *known == number).map(|(_, keyword)| *keyword);
    let text = match (attribute.value.tag(), bytes.as_chunks()) {
        (Tag::Utf8String | Tag::PrintableString | Tag::Ia5String, _) => String::from_utf8(bytes.to_vec()).ok(),
        (Tag::TeletexString, _) => Some(bytes.iter().copied().map(char::from).collect()),
        (Tag::BmpString, (units, [])) => {
            char::decode_utf16(units.iter().copied().map(u16::from_be_bytes)).map(Result::ok).collect()
        }
        _ => None,
    };
    Ok(match keyword.zip(text) {
        Some((keyword, text)) => format!("{keyword}={}", escape(&text)),
        None => {
            let hex: String = attribute.value.to_der()?.iter().map(|byte| format!("{byte:02x}")).collect();
            format!("{}=#{hex}", keyword.unwrap_or(&number))
        }
    })
}

fn escape(text: &str) -> String {
    const BLANKS: [char; 2] = [' ', '\r'];
    let inner = text.len() - text.trim_start_matches(BLANKS).len()..text.trim_end_matches(BLANKS).len();
    let escaped = text.char_indices().map(|(at, character)| match character {
        '\0' => "\\00".to_owned(),
        _ if ",=+<>#;\"\\".contains(character) || !inner.contains(&at) => format!("\\{character}"),
        _ => character.to_string(),
    });
    escaped.collect()
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, DistinguishedName, DnType, DnValue, KeyPair};

    use super::*;

    /// The expected text is what `X500Principal.getName()` gives.
    #[test]
    fn it_is_written_as_java_writes_it() {
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        let name = &mut params.distinguished_name;
        name.push(DnType::CountryName, "CH");
        name.push(DnType::LocalityName, "Zürich");
        name.push(DnType::OrganizationName, "  a, b=c+#d ");
        name.push(DnType::CommonName, "alice");
        name.push(
            DnType::CustomDnType(vec![1, 2, 840, 113549, 1, 9, 1]),
            DnValue::Ia5String("a@b".try_into().unwrap()),
        );
        let certificate = params.self_signed(&KeyPair::generate().unwrap()).unwrap();
        let expected = r"1.2.840.113549.1.9.1=#1603614062,CN=alice,O=\ \ a\, b\=c\+\#d\ ,L=Zürich,C=CH";
        assert_eq!(subject(certificate.der()).unwrap(), expected);
        assert!(subject(&certificate.der()[..50]).is_err());
    }
}
