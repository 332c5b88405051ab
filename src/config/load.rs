//! Merges the file with the command line, and says where a fault came from.

use std::path::Path;

use serde_path_to_error::Segment;
use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

use super::validate::{Fault, validate};
use super::{Config, text};
use crate::support::amount;
use crate::support::values::ConfigError;

/// Keys whose values stay out of messages.
const SECRET: [&str; 3] = ["seed", "webhook", "url"];

/// A key set on the command line.
#[derive(Clone, Debug)]
pub struct Override {
    /// The option that set the key, to be named in errors.
    flag: &'static str,
    key: String,
    value: Value,
}

impl Override {
    pub fn new(flag: &'static str, key: &str, value: impl Into<Value>) -> Self {
        Self { flag, key: key.into(), value: value.into() }
    }

    /// Parses the `KEY=VALUE` of `--set`. A value that is not valid TOML is taken as a string, and
    /// `a[0]` in a key means `a.0`.
    pub fn set(text: &str) -> Result<Self, ConfigError> {
        let Some((key, value)) = text.split_once('=') else {
            return Err(ConfigError(format!(
                "--set {}: it must be KEY=VALUE, such as window.slices=60",
                text.escape_debug()
            )));
        };
        let key = key.trim().replace('[', ".").replace(']', "");
        let value = value.trim();
        Ok(Self::new("--set", &key, value.parse().unwrap_or_else(|_| Value::from(value))))
    }

    /// Sets the key in `root`, and creates the tables and lists on the way to it. An index may be
    /// one past the end of its list, which appends an element.
    fn apply(&self, root: &mut Value) -> Result<(), ConfigError> {
        const MAX_DEPTH: usize = 8;
        let parts: Vec<&str> = self.key.split('.').collect();
        let place = parts.iter().enumerate().try_fold(root, |node, (depth, part)| {
            let is_list = parts.get(depth + 1).is_some_and(|next| next.parse::<usize>().is_ok());
            let blank = if is_list { Value::Array(Vec::new()) } else { Table::new().into() };
            match node {
                Value::Table(table) if depth < MAX_DEPTH => {
                    Some(table.entry(*part).or_insert(blank))
                }
                Value::Array(list) if depth < MAX_DEPTH => {
                    let index: usize = part.parse().ok()?;
                    if index == list.len() {
                        list.push(blank);
                    }
                    list.get_mut(index)
                }
                _ => None,
            }
        });
        *place.ok_or_else(|| {
            ConfigError(format!(
                "{}: there is no key {}; one of several tables is numbered, as in measure.0.count",
                self.flag,
                self.key.escape_debug()
            ))
        })? = self.value.clone();
        Ok(())
    }
}

/// Reads the file at `path`, if any, applies `overrides` in order, and validates the result.
pub fn load(path: Option<&Path>, overrides: &[Override]) -> Result<Config, ConfigError> {
    let Some(path) = path else { return parse("configuration", "", overrides) };
    let name = path.display().to_string();
    let text = text::read(path).map_err(|cause| ConfigError(format!("{name}: {cause}")))?;
    parse(&name, &text, overrides)
}

/// Loads a configuration from a file's bytes, for tests and the fuzzer.
#[cfg(any(test, fuzzing))]
pub fn from_bytes(bytes: &[u8], overrides: &[Override]) -> Result<Config, ConfigError> {
    parse("", &text::decode(bytes).map_err(ConfigError)?, overrides)
}

/// Parses `text`, applies `overrides`, and validates the result. An error starts with its origin:
/// the option that set the key, or else the file's `name` and, if known, the line.
pub(super) fn parse(name: &str, text: &str, overrides: &[Override]) -> Result<Config, ConfigError> {
    let mut root = Value::Table(text.parse().map_err(|error: toml::de::Error| {
        let line = text::line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
        ConfigError(format!("{name}:{line}: this is not valid TOML: {}", error.message()))
    })?);
    for setting in overrides {
        setting.apply(&mut root)?;
    }
    build(&root).map_err(|Fault { key, message, .. }| {
        let within =
            |inner: &str, outer: &str| format!("{inner}.").starts_with(&format!("{outer}."));
        let setting = overrides.iter().rfind(|o| within(&key, &o.key) || within(&o.key, &key));
        let origin = match (setting, offset_of(text, &key)) {
            (Some(setting), _) => setting.flag.into(),
            (None, Some(offset)) => format!("{name}:{}", text::line_at(text.as_bytes(), offset)),
            (None, None) => name.into(),
        };
        ConfigError(format!("{origin}: {} {message}", key.escape_debug()))
    })
}

/// Converts merged TOML into a validated configuration. serde's errors become faults of a key.
fn build(root: &Value) -> Result<Config, Fault> {
    let config = serde_path_to_error::deserialize(root.clone()).map_err(|error| {
        let mut key = Vec::new();
        let mut value = Some(root);
        for segment in error.path() {
            let (part, inner) = match segment {
                Segment::Seq { index } => (index.to_string(), value.and_then(|v| v.get(index))),
                Segment::Map { key } => (key.clone(), value.and_then(|v| v.get(key))),
                _ => continue,
            };
            key.push(part);
            value = inner;
        }
        let key = key.join(".");
        Fault { message: explain(root, &key, value, error.inner().message()), key, range: None }
    })?;
    completed(config)
}

/// Fills in the defaults that follow from other keys, and validates the result.
fn completed(mut config: Config) -> Result<Config, Fault> {
    config.complete();
    validate(&config)?;
    Ok(config)
}

/// Returns the words that say which values an integer key may have. Only validation knows the
/// range, so this tries the `largest` value of the key's type, and reads the range from the
/// refusal.
fn whole_number(root: &Value, key: &str, largest: i64) -> String {
    let range_in = |mut trial: Value| {
        Override::new("", key, largest).apply(&mut trial).ok()?;
        let fault = completed(trial.try_into().ok()?).err()?;
        fault.range.filter(|_| key.starts_with(&fault.key))
    };
    // Another fault in the file may hide the range. The defaults have none, so they are tried next.
    match range_in(root.clone()).or_else(|| range_in(Table::new().into())) {
        Some((least, most)) => format!("it must be a whole number from {least} to {most}"),
        None => "it must be a whole number, 0 or more".into(),
    }
}

/// Rewords serde's `message` about `key` for an operator. The result follows the key's name, and
/// quotes `value` unless it is secret.
fn explain(root: &Value, key: &str, value: Option<&Value>, message: &str) -> String {
    if let Some(rest) = message.strip_prefix("unknown field `") {
        let (unknown, known) = rest.rsplit_once("`, expected").unwrap_or((rest, ""));
        let known: Vec<&str> = known.split('`').skip(1).step_by(2).collect();
        return match suggestion(key, unknown, &known) {
            Some(nearest) => format!("is not a key; did you mean {nearest}?"),
            None => format!("is not a key; the keys here are {}", known.join(", ")),
        };
    }
    let way_out = match message.rsplit_once(", expected ").map(|(_, expected)| expected) {
        Some("a sequence") if value.is_some_and(Value::is_table) => {
            &format!("it must be written [[{key}]]")
        }
        Some("a sequence") => "it must be a list, in [ ]",
        Some("a string") => "it must be a string, in quotes",
        Some("a boolean") => "it must be true or false",
        Some("u8") => &whole_number(root, key, u8::MAX.into()),
        Some("u16") => &whole_number(root, key, u16::MAX.into()),
        Some("u32") => &whole_number(root, key, u32::MAX.into()),
        Some("u64" | "usize") => &whole_number(root, key, i64::MAX),
        Some(expected) => &format!("it must be {expected}"),
        None if message == amount::USAGE => {
            &format!(r#"{}, written as 5000, "5k" or "2.5G""#, whole_number(root, key, i64::MAX))
        }
        None => message,
    };
    match value {
        Some(Value::Table(_)) => format!("is a table; {way_out}"),
        Some(Value::Array(_)) => format!("is a list; {way_out}"),
        Some(_) if SECRET.iter().any(|secret| key.ends_with(secret)) => {
            format!("is not valid; {way_out}")
        }
        Some(Value::String(text)) => format!("is {text:?}; {way_out}"),
        Some(value) => format!("is {value}; {way_out}"),
        None => format!("is not valid; {way_out}"),
    }
}

/// Returns the key that was probably meant: a near miss among the `known` keys of the same table,
/// or the same word in another table. `unknown` is the last part of the dotted `key`.
fn suggestion(key: &str, unknown: &str, known: &[&str]) -> Option<String> {
    let word = unknown.to_ascii_lowercase();
    let scored = known.iter().map(|name| (strsim::jaro_winkler(&word, name), name));
    let nearest = scored.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|(score, _)| *score > 0.8);
    if let Some((_, name)) = nearest {
        return Some(format!("{}{name}", key.strip_suffix(unknown).unwrap_or_default()));
    }
    let defaults = Table::try_from(Config::default()).ok()?;
    let (table, _) = defaults.iter().find(|(_, table)| table.get(&word).is_some())?;
    Some(format!("{table}.{word}"))
}

/// Returns the byte offset at which `text` sets a dotted key, or else that of the nearest table
/// that would hold the key. Returns `None` if the text has neither.
fn offset_of(text: &str, key: &str) -> Option<usize> {
    let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let mut node = &root;
    let mut offset = None;
    for part in key.split('.') {
        let element = || node.get(part.parse::<usize>().ok()?);
        let Some(inner) = node.get(part).or_else(element) else { break };
        node = inner.get_ref();
        offset = Some(inner.span().start);
    }
    offset
}
