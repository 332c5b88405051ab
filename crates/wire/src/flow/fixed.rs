//! Reads records whose fields all have fixed places, as those of most templates do.

/// A number is cut out of so many bytes of its record.
const WINDOW: usize = 8;

struct Number {
    /// Where its window starts, the bits of that after the number, and those that it then has.
    window: u16,
    bits_after: u8,
    mask: u64,
    /// Its place among a record's values.
    slot: u8,
}

pub struct FixedPlaces {
    record_length: usize,
    numbers: Vec<Number>,
    /// Of the source and the destination.
    v6_offsets: [Option<usize>; 2],
}

impl FixedPlaces {
    /// `None` for a record that is shorter than a window, or longer than any datagram.
    pub fn new(record_length: usize) -> Option<Self> {
        let fits = (WINDOW..=u16::MAX.into()).contains(&record_length);
        fits.then_some(Self { record_length, numbers: Vec::new(), v6_offsets: [None; 2] })
    }

    /// For a field of one to eight bytes.
    pub fn add_number(&mut self, offset: usize, length: usize, slot: u8) {
        let window = offset.min(self.record_length - WINDOW);
        self.numbers.push(Number {
            window: window as u16,
            bits_after: 8 * (window + WINDOW - offset - length) as u8,
            mask: u64::MAX >> (8 * (WINDOW - length)),
            slot,
        });
    }

    pub fn add_v6_address(&mut self, offset: usize, end: usize) {
        self.v6_offsets[end] = Some(offset);
    }

    pub fn memory(&self) -> usize {
        self.numbers.capacity() * size_of::<Number>()
    }

    #[inline(always)]
    pub fn read(&self, record: &[u8], numbers: &mut [u64], v6: &mut [u128; 2]) {
        for number in &self.numbers {
            let window = u64::from_be_bytes(bytes_or_zeros(record, number.window.into()));
            numbers[usize::from(number.slot)] = window >> number.bits_after & number.mask;
        }
        if let [Some(source), Some(destination)] = self.v6_offsets {
            v6[0] = u128::from_be_bytes(bytes_or_zeros(record, source));
            v6[1] = u128::from_be_bytes(bytes_or_zeros(record, destination));
        }
    }
}

#[inline(always)]
fn bytes_or_zeros<const N: usize>(record: &[u8], offset: usize) -> [u8; N] {
    record.get(offset..offset + N).and_then(|bytes| bytes.try_into().ok()).unwrap_or([0; N])
}
