//! The zigzag variable-length integers inside records.

/// Takes a 64-bit value off the front of `input`.
#[inline]
pub fn take_long(input: &mut &[u8]) -> Option<i64> {
    take_unsigned(input, 10).map(unzigzag)
}

/// Takes a 32-bit value off the front of `input`. Longer spellings are refused, as the Java consumer would choke.
#[inline]
pub fn take_int(input: &mut &[u8]) -> Option<i32> {
    i32::try_from(unzigzag(take_unsigned(input, 5)?)).ok()
}

#[inline]
fn take_unsigned(input: &mut &[u8], max_bytes: usize) -> Option<u64> {
    let mut value = 0;
    for at in 0..max_bytes {
        let byte = *input.get(at)?;
        value |= u64::from(byte & 0x7f) << (7 * at);
        if byte < 0x80 {
            *input = &input[at + 1..];
            return Some(value);
        }
    }
    None
}

#[inline]
pub fn put(output: &mut Vec<u8>, value: i64) {
    let mut rest = zigzag(value);
    while rest >= 0x80 {
        output.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    output.push(rest as u8);
}

/// How many bytes [`put`] writes.
#[inline]
pub fn size(value: i64) -> usize {
    (zigzag(value) | 1).ilog2() as usize / 7 + 1
}

#[inline]
fn zigzag(value: i64) -> u64 {
    ((value << 1) ^ (value >> 63)) as u64
}

#[inline]
fn unzigzag(value: u64) -> i64 {
    (value >> 1) as i64 ^ -((value & 1) as i64)
}
