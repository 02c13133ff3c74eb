//! Sets of addresses, as ranges that are in order and do not overlap.

use std::ops::Range;

/// The one of `ranges`, which are in order, that holds `rva`.
pub fn range_at(ranges: &[Range<u32>], rva: u32) -> Option<&Range<u32>> {
    let index = ranges.partition_point(|range| range.end <= rva);
    ranges.get(index).filter(|range| range.contains(&rva))
}

/// The set of all that any of `ranges` holds.
pub fn merged(ranges: impl IntoIterator<Item = Range<u32>>) -> Vec<Range<u32>> {
    let mut ranges: Vec<_> = ranges.into_iter().filter(|it| !it.is_empty()).collect();
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|later, earlier| {
        let joins = later.start <= earlier.end;
        if joins {
            earlier.end = earlier.end.max(later.end);
        }
        joins
    });
    ranges
}

/// Whether the set `ranges` holds any of `range`.
pub fn overlaps(ranges: &[Range<u32>], range: &Range<u32>) -> bool {
    let index = ranges.partition_point(|other| other.end <= range.start);
    ranges.get(index).is_some_and(|it| it.start < range.end)
}

pub fn without(ranges: &[Range<u32>], holes: &[Range<u32>]) -> Vec<Range<u32>> {
    let mut pieces = Vec::new();
    for &Range { mut start, end } in ranges {
        let later = &holes[holes.partition_point(|hole| hole.end <= start)..];
        for hole in later.iter().take_while(|hole| hole.start < end) {
            pieces.push(start..hole.start);
            start = hole.end;
        }
        pieces.push(start..end);
    }
    pieces.retain(|piece| !piece.is_empty());
    pieces
}

pub fn within(ranges: &[Range<u32>], bounds: &[Range<u32>]) -> Vec<Range<u32>> {
    without(ranges, &without(ranges, bounds))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_join_and_part() {
        let set = merged([30..40, 0..10, 5..8, 10..12, 20..20]);
        assert_eq!(set, [0..12, 30..40]);
        assert_eq!(without(&set, &[2..4, 11..35]), [0..2, 4..11, 35..40]);
        assert_eq!(within(&set, &[2..4, 11..35]), [2..4, 11..12, 30..35]);
        assert!(overlaps(&set, &(11..30)) && !overlaps(&set, &(12..30)));
    }
}
