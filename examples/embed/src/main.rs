//! Counts the sources of a flood over the last ten slices, with nothing of vate but its sketch.

use std::net::{IpAddr, Ipv4Addr};

use vate::Sketch;

const POOL_BITS: u32 = 22;
const SLICES: u32 = 10;
const SOURCES_A_SLICE: u32 = 20_000;

fn main() -> Result<(), vate::Error> {
    // In a real program the seed is random and secret.
    let mut sketch = Sketch::new(POOL_BITS, SLICES, 7)?;
    let victim = IpAddr::from([192, 0, 2, 7]);
    for slice in 0..15 {
        sketch.advance();
        for source in slice * SOURCES_A_SLICE..(slice + 1) * SOURCES_A_SLICE {
            sketch.insert(victim, Ipv4Addr::from_bits(source).into());
        }
    }
    let sources = sketch.count(victim, SLICES)?;
    println!("{victim} had about {} of the last 200000 sources", sources.count);
    assert!(sources.count.abs_diff(200_000) < 10_000);
    Ok(())
}
