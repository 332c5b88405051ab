//! Formats that vate does not read, and how to convert each.

use super::Fault;
use super::input::Input;

/// A format that is known by the bytes `magic` at the offset `at`. `name` and `command` go into a
/// [`Fault::Foreign`].
struct Foreign {
    at: usize,
    magic: &'static [u8],
    name: &'static str,
    command: &'static str,
}

const EDITCAP: &str = "editcap -F pcapng FILE - | vate replay -";
/// The command for a format whose link types pcapng lacks.
const EDITCAP_AS_ETHERNET: &str = "editcap -F pcap -T ether FILE - | vate replay -";
const TAR_MAGIC_AT: usize = 257;

/// Returns a format whose files start with `magic`.
const fn starting(magic: &'static [u8], name: &'static str, command: &'static str) -> Foreign {
    Foreign { at: 0, magic, name, command }
}

const KNOWN: [Foreign; 20] = [
    starting(b"snoop\0\0\0", "a capture of Sun's snoop", EDITCAP),
    starting(b"GMBU", "a capture of Microsoft Network Monitor", EDITCAP),
    starting(b"RTSS", "a capture of Microsoft Network Monitor", EDITCAP),
    starting(b"XCP\0", "a capture of NetXRay or Sniffer Pro", EDITCAP),
    starting(b"TRSNIFF data", "a capture of Network General's Sniffer", EDITCAP),
    starting(b"\x7Fver", "a capture of OmniPeek", EDITCAP),
    starting(b"ObserverPktBuffer", "a capture of Observer", EDITCAP),
    starting(b"\xAA\xAA\xAA\xAA", "a capture of InfoVista's 5View", EDITCAP),
    starting(b"\x05VNF", "a capture of Visual Networks", EDITCAP),
    starting(b"iptrace ", "a capture of AIX's iptrace", EDITCAP),
    starting(b"TR\0\x64\0\0\0", "a capture of HP-UX's nettl", EDITCAP_AS_ETHERNET),
    starting(b"cpse", "a capture of Colasoft's Capsa", EDITCAP),
    starting(b"\x04\x22\x4D\x18", "compressed with lz4", "lz4 -dc FILE | vate replay -"),
    starting(b"LZIP", "compressed with lzip", "lzip -dc FILE | vate replay -"),
    starting(b"\x89LZO", "compressed with lzop", "lzop -dc FILE | vate replay -"),
    starting(b"\x1F\x9D", "compressed with compress", "gzip -dc FILE | vate replay -"),
    starting(b"PK\x03\x04", "a zip archive", "unzip -p FILE | vate replay -"),
    starting(b"7z\xBC\xAF\x27\x1C", "a 7-Zip archive", "7z e -so FILE | vate replay -"),
    starting(b"Rar!\x1A\x07", "a RAR archive", "unrar p -inul FILE | vate replay -"),
    Foreign {
        at: TAR_MAGIC_AT,
        magic: b"ustar",
        name: "a tar archive",
        command: "tar -xOf FILE | vate replay -",
    },
];

/// Returns the fault for an input that is not pcap, pcapng or ERF. The fault names the format if it
/// is a known one.
pub fn explain(input: &mut Input) -> Fault {
    // An error is ignored, because the bytes that came before it may still show the format.
    let _ = input.peek(TAR_MAGIC_AT + 8);
    let start = input.buffered();
    let is_it =
        |known: &&Foreign| start.get(known.at..).is_some_and(|at| at.starts_with(known.magic));
    match KNOWN.iter().find(is_it) {
        Some(&Foreign { name, command, .. }) => Fault::Foreign { name, command },
        None => Fault::NotACapture("it is neither pcap, pcapng nor ERF"),
    }
}
