//! Reads a configuration file as editors save it: UTF-8 or UTF-16, with or without a byte order
//! mark.

use std::fs::File;
use std::io::Read;
use std::path::Path;

/// The size of the largest file that is read. It has room for half a million prefixes.
const MAX_BYTES: u64 = 16 << 20;

/// Reads and decodes the file. An error is worded to follow the file's name.
pub fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read it: {error}"))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(format!("it is larger than {} MiB, the limit", MAX_BYTES >> 20));
    }
    decode(&bytes)
}

/// Decodes a file's bytes, drops any byte order mark, and turns every line end into `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    // TOML starts with ASCII, so without a mark a zero byte still gives UTF-16 away.
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = line_at(bytes, error.utf8_error().valid_up_to());
            format!("line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Returns the number, from 1, of the line that holds the byte at `offset`.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    text.iter().take(offset).filter(|&&byte| byte == b'\n').count() + 1
}

/// Decodes UTF-16 in the byte order of `unit`. Text with a NUL is refused, as it is probably UTF-32
/// or binary.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(unit)).collect();
    let text = text.ok().filter(|text| rest.is_empty() && !text.contains('\0'));
    text.ok_or_else(|| "it is neither UTF-8 nor UTF-16; save the file as UTF-8".into())
}
