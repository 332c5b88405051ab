//! Words for messages.

use indicatif::HumanCount;

/// Returns a count with its noun, such as "1 port" or "2 ports".
pub fn plural(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

/// Quotes `word` for a shell, unless all its characters are safe as they are.
pub fn quoted(word: &str) -> String {
    if word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-:=".contains(c)) {
        return word.into();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}
