//! One exporter's templates.

use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use wire::flow::{Definition, Fault, Template};

use crate::support::time::Time;

/// With more, the one that was defined longest ago goes.
const MOST_TEMPLATES: usize = 1024;
/// A template that has not been sent for this long is not restored. Its number may mean another by now.
const TRUSTED_FOR: Duration = Duration::from_secs(24 * 3600);

/// Within one exporter. Its JSON is part of the state file.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TemplateName {
    pub is_ipfix: bool,
    pub domain: u32,
    pub id: u16,
}

/// A template as it came. Its JSON is part of the state file.
#[derive(Clone, Serialize, Deserialize)]
pub struct SavedTemplate {
    #[serde(flatten)]
    name: TemplateName,
    /// The exporter's.
    port: u16,
    is_options: bool,
    scopes: u16,
    specifiers: Box<[u8]>,
    /// When it last came.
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

struct Entry {
    saved: SavedTemplate,
    template: Template,
}

impl Entry {
    /// With its share of the table.
    fn memory(&self) -> usize {
        2 * size_of::<Self>() + self.saved.specifiers.len() + self.template.memory()
    }
}

#[derive(Default)]
pub struct Templates {
    /// One for each port that has defined it, and the newest last.
    by_name: HashMap<TemplateName, Vec<Entry>>,
    pub count: usize,
    pub memory: usize,
}

impl Templates {
    /// That of the same port, or else the newest: some exporters send templates from another port.
    #[inline]
    pub fn get(&self, name: TemplateName, port: u16) -> Option<&Template> {
        let entries = self.by_name.get(&name)?;
        let own = entries.iter().find(|entry| entry.saved.port == port);
        own.or(entries.last()).map(|entry| &entry.template)
    }

    /// A bad definition still replaces the old ones, which would now give garbage.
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
                let template = Template::new(definition).inspect_err(|_| self.remove_all(name))?;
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

    fn remove_all(&mut self, name: TemplateName) {
        for entry in self.by_name.remove(&name).unwrap_or_default() {
            self.count -= 1;
            self.memory -= entry.memory();
        }
    }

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

    /// Of each name, the newest comes last.
    pub fn save(&self) -> Vec<SavedTemplate> {
        self.by_name.values().flatten().map(|entry| entry.saved.clone()).collect()
    }

    /// What has been defined since the start stays as it is.
    pub fn restore(&mut self, mut saved: Vec<SavedTemplate>, now: Time) {
        saved.retain(|old| {
            now.since(old.time) < TRUSTED_FOR && !self.by_name.contains_key(&old.name)
        });
        for old in saved {
            let _ = self.define(old.name, old.port, old.definition(), old.time);
        }
    }
}
