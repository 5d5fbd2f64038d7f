//! From a file's bytes to text, however an editor saved it.

/// On failure, the line and the cause.
pub fn decode(bytes: &[u8]) -> Result<String, (u32, String)> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err((0, "the file is UTF-32; save it as UTF-8".into()));
        }
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => std::str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let (good, bad) = bytes.split_at(error.valid_up_to());
            let line = memchr::memchr_iter(b'\n', good).count() as u32 + 1;
            (line, format!("the byte 0x{:02X} is not UTF-8; save the file as UTF-8", bad[0]))
        })?,
    };
    let text = text.trim_start_matches('\u{FEFF}');
    // A parser takes NUL for the end of the file, and the rules after it would be lost.
    if let Some(at) = text.find('\0') {
        let line = text[..at].matches('\n').count() as u32 + 1;
        return Err((line, "the file holds a NUL character, so it is not text".into()));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, (u32, String)> {
    let (pairs, rest) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    let broken = || (0, "the file starts as UTF-16 but is broken; save it as UTF-8".into());
    text.ok().filter(|_| rest.is_empty()).ok_or_else(broken)
}
