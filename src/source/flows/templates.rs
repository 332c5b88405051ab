//! One exporter's templates.

use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use wire::flow::{Definition, Fault, Template};

use crate::support::time::Time;

/// The most templates of one exporter. A further one pushes out the template that was defined
/// longest ago.
const MOST_TEMPLATES: usize = 1024;
/// A template that has not been sent for this long is not restored, since its ID may stand for
/// another template by now.
const TRUSTED_FOR: Duration = Duration::from_secs(24 * 3600);

/// What identifies a template within one exporter. Its JSON is part of the state file.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TemplateName {
    pub is_ipfix: bool,
    pub domain: u32,
    pub id: u16,
}

/// A template as the exporter sent it. Its JSON is part of the state file.
#[derive(Clone, Serialize, Deserialize)]
pub struct SavedTemplate {
    #[serde(flatten)]
    name: TemplateName,
    /// The source port from which the exporter sent the template.
    port: u16,
    is_options: bool,
    scopes: u16,
    specifiers: Box<[u8]>,
    /// When the exporter last sent the template.
    time: Time,
}

impl SavedTemplate {
    fn definition(&self) -> Definition<'_> {
        Definition {
            is_ipfix: self.name.is_ipfix,
            is_options: self.is_options,
            scopes: self.scopes,
            specifiers: &self.specifiers,
        }
    }
}

/// A template, both as it was sent and compiled.
struct Entry {
    saved: SavedTemplate,
    template: Template,
}

impl Entry {
    /// Returns about how many bytes the entry takes, with its share of the table.
    fn memory(&self) -> usize {
        2 * size_of::<Self>() + self.saved.specifiers.len() + self.template.memory()
    }
}

/// One exporter's templates, with their number and the bytes that they take.
#[derive(Default)]
pub struct Templates {
    /// Each name has one entry for each source port that has defined it, with the newest last.
    by_name: HashMap<TemplateName, Vec<Entry>>,
    pub count: usize,
    pub memory: usize,
}

impl Templates {
    /// Returns the template of this name that `port` defined, or else the newest of this name: some
    /// exporters send their templates from another port than their data.
    #[inline]
    pub fn get(&self, name: TemplateName, port: u16) -> Option<&Template> {
        let entries = self.by_name.get(&name)?;
        let own = entries.iter().find(|entry| entry.saved.port == port);
        own.or(entries.last()).map(|entry| &entry.template)
    }

    /// Adds or renews the template that `port` has sent under `name`.
    ///
    /// A bad definition fails, and still removes the old templates of that name from every port,
    /// since they would now decode garbage.
    pub fn define(
        &mut self,
        name: TemplateName,
        port: u16,
        definition: Definition,
        time: Time,
    ) -> Result<(), Fault> {
        let entry = match self.remove(name, port) {
            Some(mut same) if same.saved.definition() == definition => {
                same.saved.time = time;
                same
            }
            _ => {
                let Definition { is_options, scopes, specifiers, .. } = definition;
                let template = Template::new(definition)?;
                Entry {
                    saved: SavedTemplate {
                        name,
                        port,
                        is_options,
                        scopes,
                        specifiers: specifiers.into(),
                        time,
                    },
                    template,
                }
            }
        };
        if self.count == MOST_TEMPLATES {
            self.drop_oldest();
        }
        self.count += 1;
        self.memory += entry.memory();
        self.by_name.entry(name).or_insert_with(|| Vec::with_capacity(1)).push(entry);
        Ok(())
    }

    fn remove(&mut self, name: TemplateName, port: u16) -> Option<Entry> {
        let entries = self.by_name.get_mut(&name)?;
        let entry = entries.remove(entries.iter().position(|entry| entry.saved.port == port)?);
        if entries.is_empty() {
            self.by_name.remove(&name);
        }
        self.count -= 1;
        self.memory -= entry.memory();
        Some(entry)
    }

    pub fn remove_all(&mut self, name: TemplateName) {
        for entry in self.by_name.remove(&name).unwrap_or_default() {
            self.count -= 1;
            self.memory -= entry.memory();
        }
    }

    /// Drops the template that has gone longest without being sent.
    pub fn drop_oldest(&mut self) {
        let oldest = self
            .by_name
            .values()
            .flatten()
            .map(|entry| &entry.saved)
            .min_by_key(|saved| saved.time);
        if let Some(&SavedTemplate { name, port, .. }) = oldest {
            self.remove(name, port);
        }
    }

    /// Returns every template. Among those of one name the newest comes last, so that restoring
    /// them keeps their order.
    pub fn save(&self) -> Vec<SavedTemplate> {
        self.by_name.values().flatten().map(|entry| entry.saved.clone()).collect()
    }

    /// Defines the saved templates, except those older than [`TRUSTED_FOR`] and those whose name
    /// has been defined since the start.
    pub fn restore(&mut self, mut saved: Vec<SavedTemplate>, now: Time) {
        saved.retain(|old| {
            now.since(old.time) < TRUSTED_FOR && !self.by_name.contains_key(&old.name)
        });
        for old in saved {
            let _ = self.define(old.name, old.port, old.definition(), old.time);
        }
    }
}
