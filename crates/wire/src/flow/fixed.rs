//! Reads records whose fields all lie at fixed offsets, as they do under most templates.

/// A number of any width is read by loading this many bytes of its record, its *window*, and then
/// shifting and masking them. So the width costs no branch.
const WINDOW: usize = 8;

/// How to cut one numeric field out of a record.
struct Number {
    /// The offset of the window in the record.
    window: u16,
    /// How many bits of the window follow the number.
    bits_after: u8,
    /// The bits that belong to the number, once the window is shifted right by `bits_after`.
    mask: u64,
    /// The number's index in the output of [`FixedPlaces::read`].
    slot: u8,
}

/// The offsets of the fields that are read from each record of one template.
pub struct FixedPlaces {
    record_length: usize,
    numbers: Vec<Number>,
    /// The offsets of the IPv6 source, destination, and destination after NAT.
    v6_offsets: [Option<usize>; 3],
}

impl FixedPlaces {
    /// Returns a layout with no fields yet, or `None` if the record is shorter than a window or
    /// longer than any datagram.
    pub fn new(record_length: usize) -> Option<Self> {
        let fits = (WINDOW..=u16::MAX.into()).contains(&record_length);
        fits.then_some(Self { record_length, numbers: Vec::new(), v6_offsets: [None; 3] })
    }

    /// Adds a field of one to eight bytes, whose value [`Self::read`] puts in `numbers[slot]`.
    pub fn add_number(&mut self, offset: usize, length: usize, slot: u8) {
        // Near the record's end the window starts before the field, to stay within the record.
        let window = offset.min(self.record_length - WINDOW);
        self.numbers.push(Number {
            window: window as u16,
            bits_after: 8 * (window + WINDOW - offset - length) as u8,
            mask: u64::MAX >> (8 * (WINDOW - length)),
            slot,
        });
    }

    /// Adds an IPv6 address. `end` is its place in the output of [`Self::read`].
    pub fn add_v6_address(&mut self, offset: usize, end: usize) {
        self.v6_offsets[end] = Some(offset);
    }

    /// Returns the bytes that the layout takes on the heap.
    pub fn memory(&self) -> usize {
        self.numbers.capacity() * size_of::<Number>()
    }

    /// Copies a record's numbers into `numbers`, and its IPv6 addresses into `v6` if it has both.
    #[inline(always)]
    pub fn read(&self, record: &[u8], numbers: &mut [u64], v6: &mut [u128; 3]) {
        for number in &self.numbers {
            let window = u64::from_be_bytes(bytes_or_zeros(record, number.window.into()));
            numbers[usize::from(number.slot)] = window >> number.bits_after & number.mask;
        }
        if let [Some(source), Some(destination), translated] = self.v6_offsets {
            v6[0] = u128::from_be_bytes(bytes_or_zeros(record, source));
            v6[1] = u128::from_be_bytes(bytes_or_zeros(record, destination));
            v6[2] =
                translated.map_or(0, |offset| u128::from_be_bytes(bytes_or_zeros(record, offset)));
        }
    }
}

/// Returns the `N` bytes at `offset`, or zeros if the record ends before they do.
#[inline(always)]
fn bytes_or_zeros<const N: usize>(record: &[u8], offset: usize) -> [u8; N] {
    record.get(offset..offset + N).and_then(|bytes| bytes.try_into().ok()).unwrap_or([0; N])
}
