//! A set of RVAs, with one bit for each byte of the image.

use std::ops::Range;

pub(crate) struct Bits(Vec<u64>);

impl Bits {
    pub fn new(image_size: usize) -> Self {
        Self(vec![0; image_size / 64 + 1])
    }

    #[inline]
    pub fn contains(&self, rva: u32) -> bool {
        let word = self.0.get(rva as usize / 64);
        word.is_some_and(|word| word >> (rva % 64) & 1 == 1)
    }

    /// An RVA outside the image is left out.
    pub fn insert(&mut self, rva: u32) {
        if let Some(word) = self.0.get_mut(rva as usize / 64) {
            *word |= 1 << (rva % 64);
        }
    }

    pub fn insert_range(&mut self, range: Range<u32>) {
        let mut rva = range.start;
        while rva < range.end
            && let Some(word) = self.0.get_mut(rva as usize / 64)
        {
            let count = (64 - rva % 64).min(range.end - rva);
            *word |= u64::MAX >> (64 - count) << (rva % 64);
            rva += count;
        }
    }

    /// The runs of `range` that hold no member.
    pub fn gaps(&self, range: Range<u32>) -> impl Iterator<Item = Range<u32>> {
        let mut from = range.start;
        std::iter::from_fn(move || {
            let start = self.first(false, from..range.end);
            from = self.first(true, start..range.end);
            (start < range.end).then_some(start..from)
        })
    }

    /// The first RVA of `range` whose membership is `wanted`, or else the range's end.
    fn first(&self, wanted: bool, range: Range<u32>) -> u32 {
        let mut rva = range.start;
        while rva < range.end {
            let word = self.0.get(rva as usize / 64).copied().unwrap_or(0);
            let rest = (if wanted { word } else { !word }) >> (rva % 64);
            if rest != 0 {
                return range.end.min(rva + rest.trailing_zeros());
            }
            rva = (rva | 63).saturating_add(1);
        }
        range.end
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gaps_are_what_was_not_inserted() {
        let mut bits = Bits::new(300);
        bits.insert_range(10..130);
        bits.insert(192);
        let gaps: Vec<_> = bits.gaps(5..300).collect();
        assert_eq!(gaps, [5..10, 130..192, 193..300]);
    }
}
