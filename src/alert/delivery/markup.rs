//! Keeps a chat from reading an alert's name or an address as a mention, a link or an emoji.

/// For Slack, Mattermost and Discord, which all show a code span as it stands.
pub fn with_code_spans(text: &str) -> String {
    quote_words(text, |word| format!("`{}`", word.replace('`', "'")))
}

/// For Teams, whose cards have no code spans.
pub fn with_backslashes(text: &str) -> String {
    let escape = |letter: char| match letter {
        '[' | ']' | '*' | '_' | '~' | '`' | '\\' | '<' | '#' => format!("\\{letter}"),
        _ => letter.to_string(),
    };
    quote_words(text, |word| word.chars().map(escape).collect())
}

/// Passes each word that may be markup through `quote`, without the punctuation behind it.
fn quote_words(text: &str, quote: impl Fn(&str) -> String) -> String {
    let quote_if_needed = |whole: &str| {
        let word = whole.trim_end_matches([',', ';']);
        if may_be_markup(word) { quote(word) + &whole[word.len()..] } else { whole.into() }
    };
    text.split(char::is_whitespace).map(quote_if_needed).collect::<Vec<_>>().join(" ")
}

fn may_be_markup(word: &str) -> bool {
    let has_sign = word.contains(['@', '[', ']', '*', '~', '`', '|', '\\', '#', '<', '>']);
    // One underscore between letters, as in `source_port`, is plain everywhere.
    let has_emphasis =
        word.contains('_') && word.split('_').any(|part| !part.contains(char::is_alphanumeric));
    // An emoji's name stands between two colons. None is two digits, as a time's minutes are.
    let is_minutes = |part: &str| part.len() == 2 && part.bytes().all(|byte| byte.is_ascii_digit());
    let between_colons = word.matches(':').count().saturating_sub(1);
    let has_emoji = word.split(':').skip(1).take(between_colons).any(|part| !is_minutes(part));
    has_sign || has_emphasis || has_emoji || word.contains("://")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_addresses_stay_text_and_plain_words_stay_plain() {
        let text = "alert @all [x](y): _a_ for 2001:db8:100::1, at 09:30:00Z, source_port a`b";
        assert_eq!(
            with_code_spans(text),
            "alert `@all` `[x](y):` `_a_` for `2001:db8:100::1`, at 09:30:00Z, source_port `a'b`"
        );
        assert_eq!(
            with_backslashes(text),
            r"alert @all \[x\](y): \_a\_ for 2001:db8:100::1, at 09:30:00Z, source_port a\`b"
        );
    }
}
