//! `vate replay --passed` and `--held`: writes each frame to one of two files, as the limits judge it.

use std::fs::{File, Metadata};
use std::io::BufWriter;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use wire::capture::{Frame, FrameWriter};
use wire::packet::LinkType;

use super::sinks::{FrameSink, Packets};
use crate::dataplane::Meter;
use crate::stats::Stats;
use crate::support::time::Slice;
use crate::support::values::ConfigError;

/// One of the two files.
struct SplitFile {
    path: PathBuf,
    file: Arc<File>,
    /// Whether it gets the frames that are held back, rather than those that pass.
    is_for_held: bool,
    /// `None` until the first frame has told the link type, which the file's header has.
    writer: Option<FrameWriter<BufWriter<Arc<File>>>>,
}

impl SplitFile {
    /// Empties the file, and writes its header.
    fn begin(&mut self, link: LinkType) -> std::io::Result<()> {
        if self.file.metadata()?.is_file() {
            self.file.set_len(0)?;
        }
        self.writer = Some(FrameWriter::new(BufWriter::new(self.file.clone()), link)?);
        Ok(())
    }
}

/// The files that were asked for. They keep their contents until the replay has begun.
pub struct SplitFiles {
    files: Vec<SplitFile>,
    /// The link type of the first frame.
    link: Option<LinkType>,
}

impl SplitFiles {
    /// Opens the files, or returns `None` if neither is named. It refuses one that is the other, or is
    /// among those `in_use`, each of which comes with what it is.
    pub fn open<'a>(
        passed: Option<&'a Path>,
        held: Option<&'a Path>,
        mut in_use: Vec<(&'a Path, &'static str)>,
    ) -> Result<Option<Self>> {
        let mut files = Vec::new();
        for (path, is_for_held) in [(passed, false), (held, true)] {
            let Some(path) = path else { continue };
            let option = if is_for_held { "--held" } else { "--passed" };
            if path == "-" {
                bail!(ConfigError(format!(
                    "standard output has the rows, so {option} needs a file"
                )));
            }
            refuse_if_in_use(option, path, &in_use)?;
            let file = File::options().create(true).append(true).open(path);
            let file = Arc::new(file.with_context(|| cannot_write(path))?);
            files.push(SplitFile { path: path.into(), file, is_for_held, writer: None });
            in_use.push((path, "the file of --passed too"));
        }
        Ok((!files.is_empty()).then_some(Self { files, link: None }))
    }

    fn write(&mut self, frame: &Frame, is_held: bool) -> Result<()> {
        let link = self.begin_once(frame.link)?;
        ensure!(
            link == frame.link,
            "the input has link types {} and {}, and a pcap file holds only one; \
                leave out --passed and --held, or replay each link type alone",
            link.0,
            frame.link.0
        );
        self.for_each(|file| match &mut file.writer {
            Some(writer) if file.is_for_held == is_held => writer.write(frame),
            _ => Ok(()),
        })
    }

    /// Begins the files for this link type, unless they are begun. Returns the link type that they have.
    fn begin_once(&mut self, link: LinkType) -> Result<LinkType> {
        if self.link.is_none() {
            self.for_each(|file| file.begin(link))?;
        }
        Ok(*self.link.get_or_insert(link))
    }

    fn flush(&mut self) -> Result<()> {
        self.for_each(|file| file.writer.as_mut().map_or(Ok(()), FrameWriter::flush))
    }

    fn for_each(&mut self, action: impl Fn(&mut SplitFile) -> std::io::Result<()>) -> Result<()> {
        let mut files = self.files.iter_mut();
        files.try_for_each(|file| action(file).with_context(|| cannot_write(&file.path)))
    }
}

/// Fails if the `path` that an `option` is to write is among the files `in_use`, each of which comes with what it is.
pub fn refuse_if_in_use(option: &str, path: &Path, in_use: &[(&Path, &str)]) -> Result<()> {
    if let Some((_, what)) = in_use.iter().find(|(other, _)| is_same_file(path, other)) {
        bail!(ConfigError(format!("{option} {} is {what}; name another file", path.display())));
    }
    Ok(())
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// Returns whether both paths lead to one file or pipe. A device such as /dev/null can serve twice.
fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| {
        let is_no_device = |file: &Metadata| !file.file_type().is_char_device();
        path.metadata().ok().filter(is_no_device).map(|file| (file.dev(), file.ino()))
    };
    identity(one).is_some() && identity(one) == identity(other)
}

/// Takes each frame as [`Packets`] does, and writes it out.
pub struct Splitting {
    packets: Packets,
    files: SplitFiles,
    /// The result of writing so far. After a failure, nothing more is written.
    written: Result<()>,
}

impl Splitting {
    pub fn new(packets: Packets, files: SplitFiles) -> Self {
        Self { packets, files, written: Ok(()) }
    }
}

impl FrameSink for Splitting {
    fn meter(&mut self) -> &mut Meter {
        self.packets.meter()
    }

    fn begin_slice(&mut self, slice: Slice) {
        self.packets.begin_slice(slice);
        // Whoever reads a pipe gets each slice as it ends.
        if self.written.is_ok() {
            self.written = self.files.flush();
        }
    }

    fn take(&mut self, frame: Frame) {
        let is_held = self.packets.take_and_judge(frame);
        if self.written.is_ok() {
            self.written = self.files.write(&frame, is_held);
        }
    }

    fn needs_order(&self) -> bool {
        true
    }

    fn check(&mut self) -> Result<()> {
        std::mem::replace(&mut self.written, Ok(()))
    }

    fn finish(mut self, stats: &Arc<Stats>) -> Result<()> {
        self.packets.finish(stats)?;
        // An input without frames still leaves valid files.
        self.files.begin_once(LinkType::ETHERNET)?;
        self.files.flush()
    }
}
