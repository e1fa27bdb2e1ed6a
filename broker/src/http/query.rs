//! Reads a URL's query, as a browser's `URLSearchParams` writes it.

/// Empty if the query does not have it.
pub fn parameter(query: &str, name: &str) -> String {
    let value = query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).unwrap_or_default();
    let (mut rest, mut decoded) = (value.as_bytes(), Vec::new());
    while let Some((&byte, after)) = rest.split_first() {
        let digit = |at: usize| char::from(*after.get(at)?).to_digit(16);
        let escaped = digit(0).zip(digit(1)).filter(|_| byte == b'%').map(|(high, low)| (high * 16 + low) as u8);
        decoded.push(escaped.unwrap_or(if byte == b'+' { b' ' } else { byte }));
        rest = if escaped.is_some() { &after[2..] } else { after };
    }
    String::from_utf8_lossy(&decoded).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_no_escape_stands_for_itself() {
        assert_eq!(parameter("names=x&name=a+%2B%zz%4&name=y", "name"), "a +%zz%4");
        assert_eq!(parameter("name=%ff%", "name"), "\u{fffd}%");
        assert_eq!(parameter("name", "name"), "");
    }

    #[test]
    fn any_text_comes_back_from_its_escapes() {
        let mut rng = fastrand::Rng::with_seed(9);
        for _ in 0..1000 {
            let text: String = (0..rng.usize(..8)).map(|_| rng.char(..)).collect();
            let escaped: String = text.bytes().map(|byte| format!("%{byte:02X}")).collect();
            assert_eq!(parameter(&format!("page=1&name={escaped}&filter="), "name"), text);
        }
    }
}
