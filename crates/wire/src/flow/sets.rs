//! The messages of NetFlow version 9 (RFC 3954, section 5) and of IPFIX (RFC 7011, section 3): a
//! header, and then sets of templates or of data.

use super::bytes::Reader;
use super::template::{Definition, ENTERPRISE_BIT};
use super::{Body, Datagram, Fault, Protocol};

const IPFIX_HEADER: usize = 16;
const SET_HEADER: usize = 4;
const FIELD_SPECIFIER: usize = 4;

// The IDs of sets. A set with an ID of `FIRST_TEMPLATE_ID` or more holds data, and its ID is that
// of its template.
const V9_TEMPLATES: u16 = 0;
const V9_OPTIONS_TEMPLATES: u16 = 1;
const IPFIX_TEMPLATES: u16 = 2;
const IPFIX_OPTIONS_TEMPLATES: u16 = 3;
const FIRST_TEMPLATE_ID: u16 = 256;

/// One template, or one set of data, from a message.
pub enum Set<'a> {
    /// A template's ID and its definition. A set of several templates gives one of these for each.
    Template(u16, Definition<'a>),
    /// A template that cannot be read, with the ID that it seems to have. The templates behind it in
    /// its set cannot be found.
    BadTemplate {
        /// The template's ID.
        id: u16,
        /// Whether it is an options template.
        is_options: bool,
    },
    /// A template's ID, and the bytes of records that have its layout.
    Data(u16, &'a [u8]),
}

/// The sets of one message of NetFlow v9 or IPFIX.
#[derive(Clone, Copy)]
pub struct Sets<'a> {
    is_ipfix: bool,
    reader: Reader<'a>,
}

pub(super) fn parse_v9(mut reader: Reader<'_>) -> Result<Datagram<'_>, Fault> {
    // Exporters disagree on what the header's count field counts, so it is not used.
    let _version_count_and_times = reader.take(12)?;
    let sequence = reader.u32()?;
    let domain = reader.u32()?;

    // The header has no length either. The message ends where no whole set follows.
    let mut behind = reader;
    while has_more(behind) {
        let mut next = behind;
        match next_set(&mut next) {
            Ok(_) => behind = next,
            Err(fault) if behind.rest().len() == reader.rest().len() => return Err(fault),
            Err(_) => break,
        }
    }
    let whole = reader.take(reader.rest().len() - behind.rest().len())?;
    checked(Protocol::NetflowV9, domain, sequence, whole, behind)
}

pub(super) fn parse_ipfix(mut reader: Reader<'_>) -> Result<Datagram<'_>, Fault> {
    let _version = reader.u16()?;
    let length = usize::from(reader.u16()?).checked_sub(IPFIX_HEADER).ok_or(Fault::Malformed)?;
    let _time = reader.u32()?;
    let sequence = reader.u32()?;
    let domain = reader.u32()?;
    let sets = reader.take(length)?;
    checked(Protocol::Ipfix, domain, sequence, sets, reader)
}

/// Returns the datagram that has these `sets`, after going through them once to find any fault.
fn checked<'a>(
    protocol: Protocol,
    domain: u32,
    sequence: u32,
    sets: &'a [u8],
    behind: Reader<'a>,
) -> Result<Datagram<'a>, Fault> {
    let sets = Sets { is_ipfix: protocol == Protocol::Ipfix, reader: Reader::new(sets) };
    sets.for_each(|_| {})?;
    let rest = if has_more(behind) { behind.rest() } else { &[] };
    Ok(Datagram { protocol, domain, sequence, agent: None, body: Body::Sets(sets), rest })
}

/// Reads a set, and returns its ID and its contents.
fn next_set<'a>(reader: &mut Reader<'a>) -> Result<(u16, Reader<'a>), Fault> {
    let id = reader.u16()?;
    let length = usize::from(reader.u16()?).checked_sub(SET_HEADER).ok_or(Fault::Malformed)?;
    Ok((id, Reader::new(reader.take(length)?)))
}

impl<'a> Sets<'a> {
    /// Calls `each` for every template and every set of data, in order. Sets with a reserved ID are
    /// skipped.
    ///
    /// This cannot fail for the sets of a [`Datagram`], which have been checked already.
    pub fn for_each(mut self, mut each: impl FnMut(Set<'a>)) -> Result<(), Fault> {
        while has_more(self.reader) {
            let (id, mut set) = next_set(&mut self.reader)?;
            let is_options = match (id, self.is_ipfix) {
                (V9_TEMPLATES, false) | (IPFIX_TEMPLATES, true) => false,
                (V9_OPTIONS_TEMPLATES, false) | (IPFIX_OPTIONS_TEMPLATES, true) => true,
                (FIRST_TEMPLATE_ID.., _) => {
                    each(Set::Data(id, set.rest()));
                    continue;
                }
                _ => continue,
            };
            while has_more(set) {
                let id = set.clone().u16()?;
                let Ok(template) = self.template(&mut set, is_options) else {
                    each(Set::BadTemplate { id, is_options });
                    break;
                };
                template.into_iter().for_each(&mut each);
            }
        }
        Ok(())
    }

    /// Returns whether the [`Datagram::rest`] behind these sets is a set of NetFlow v9 that was cut
    /// short. It is if it starts as a set of templates does, or has the ID of a template that is defined
    /// here or that the caller `knows`. Anything else is bytes that the exporter has left behind.
    pub fn are_cut_short(self, rest: &[u8], knows: impl Fn(u16) -> bool) -> bool {
        let number_at = |place: usize| Some(u16::from_be_bytes(*rest.get(place..)?.first_chunk()?));
        let Some(id) = number_at(0).filter(|_| !self.is_ipfix) else { return false };
        let has_template =
            id <= V9_OPTIONS_TEMPLATES && number_at(SET_HEADER) >= Some(FIRST_TEMPLATE_ID);
        let mut is_defined = false;
        let _ =
            self.for_each(|set| is_defined |= matches!(set, Set::Template(own, _) if own == id));
        let is_too_long = next_set(&mut Reader::new(rest)).err() == Some(Fault::Truncated);
        is_too_long && (has_template || is_defined || knows(id))
    }

    /// Reads the next template of a set. Returns `None` for the withdrawal of a template, which
    /// means nothing over UDP (RFC 7011, section 8.4).
    fn template(&self, set: &mut Reader<'a>, is_options: bool) -> Result<Option<Set<'a>>, Fault> {
        let id = set.u16()?;
        let first = usize::from(set.u16()?);
        let (scopes, fields) = match (is_options, self.is_ipfix) {
            (false, _) | (true, true) if first == 0 && id >= IPFIX_TEMPLATES => return Ok(None),
            (false, _) => (0, first),
            (true, true) => (set.u16()?.into(), first),
            // An options template of NetFlow v9 has two lengths in bytes in place of counts: that
            // of the scope's specifiers, and that of the other specifiers.
            (true, false) => {
                (first / FIELD_SPECIFIER, (first + usize::from(set.u16()?)) / FIELD_SPECIFIER)
            }
        };
        if id < FIRST_TEMPLATE_ID || scopes > fields {
            return Err(Fault::Malformed);
        }
        let mut start = *set;
        for _ in 0..fields {
            let has_enterprise = set.u16()? & ENTERPRISE_BIT != 0 && self.is_ipfix;
            let _length_and_enterprise = set.take(if has_enterprise { 6 } else { 2 })?;
        }
        let specifiers = start.take(start.rest().len() - set.rest().len())?;
        let definition =
            Definition { is_ipfix: self.is_ipfix, is_options, scopes: scopes as u16, specifiers };
        Ok(Some(Set::Template(id, definition)))
    }
}

/// Returns whether the reader holds more than padding. Padding is usually a few bytes, but Palo
/// Alto's firewalls send hundreds of zeros.
fn has_more(reader: Reader<'_>) -> bool {
    reader.rest().len() >= SET_HEADER && reader.rest().iter().any(|&byte| byte != 0)
}
