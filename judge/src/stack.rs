//! Stack memory that reads as junk until it is written, and remembers its past.
//!
//! Frames reach 4 GiB, so nothing is filled: junk is a function of the address, and writes go to
//! a log. A boundary keeps a [`StackSnapshot`] in that log instead of a copy of the stack.

use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::random::mix;

const WORD: u64 = 8;

/// A moment in a stack's life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StackSnapshot(u32);

#[derive(Clone, Copy, Debug)]
struct Write {
    address: u64,
    value: u64,
    /// The write to the same word before this one.
    previous: Option<u32>,
}

#[derive(Clone, Debug)]
pub struct Stack {
    /// The addresses that count as stack.
    pub range: Range<u64>,
    seed: u64,
    log: Vec<Write>,
    latest: FxHashMap<u64, u32>,
    /// No word below this address holds anything but junk.
    lowest: u64,
    /// Writes before this mark are history, and may not be amended.
    sealed: StackSnapshot,
}

impl Stack {
    pub fn new(range: Range<u64>, seed: u64) -> Self {
        Self {
            range,
            seed,
            log: Vec::with_capacity(64),
            latest: FxHashMap::with_capacity_and_hasher(48, Default::default()),
            lowest: u64::MAX,
            sealed: StackSnapshot(0),
        }
    }

    /// The present moment, to be read again later.
    pub fn mark(&mut self) -> StackSnapshot {
        self.sealed = self.now();
        self.sealed
    }

    /// Goes back to `mark`, and forgets all that was written since.
    pub fn rewind(&mut self, mark: StackSnapshot) {
        let kept = self.log.len().min(mark.0 as usize);
        for undone in self.log.drain(kept..).rev() {
            match undone.previous {
                Some(previous) => {
                    self.latest.insert(undone.address, previous);
                    self.lowest = self.lowest.min(undone.address);
                }
                None => drop(self.latest.remove(&undone.address)),
            }
        }
        self.sealed = self.now();
    }

    fn now(&self) -> StackSnapshot {
        StackSnapshot(self.log.len() as u32)
    }

    /// What the aligned word at `address` holds when nothing has written it.
    pub fn junk_word(&self, address: u64) -> u64 {
        mix(address ^ self.seed)
    }

    fn word_at(&self, address: u64, mark: StackSnapshot) -> u64 {
        let mut candidate = self.latest.get(&address).copied();
        while let Some(index) = candidate {
            let write = &self.log[index as usize];
            if index < mark.0 {
                return write.value;
            }
            candidate = write.previous;
        }
        self.junk_word(address)
    }

    fn set_word(&mut self, address: u64, value: u64) {
        self.lowest = self.lowest.min(address);
        let index = self.log.len() as u32;
        // Unicorn stores 8 bytes as two halves.
        if index > self.sealed.0
            && let Some(last) = self.log.last_mut().filter(|last| last.address == address)
        {
            last.value = value;
            return;
        }
        let previous = self.latest.insert(address, index);
        self.log.push(Write {
            address,
            value,
            previous,
        });
    }

    /// Fills `bytes` with what lay at `address` at `mark`.
    pub fn read_at(&self, mark: StackSnapshot, address: u64, bytes: &mut [u8]) {
        if let Ok(word) = <&mut [u8; 8]>::try_from(&mut *bytes)
            && address.is_multiple_of(WORD)
        {
            *word = self.word_at(address, mark).to_le_bytes();
            return;
        }
        for (word, within, span) in pieces(address, bytes.len()) {
            bytes[span].copy_from_slice(&self.word_at(word, mark).to_le_bytes()[within]);
        }
    }

    /// The present value of up to 8 bytes.
    pub fn load(&self, address: u64, size: usize) -> u64 {
        if is_word(address, size) {
            return self.word_at(address, self.now());
        }
        let mut bytes = [0; 8];
        self.read_at(self.now(), address, &mut bytes[..size]);
        u64::from_le_bytes(bytes)
    }

    pub fn write(&mut self, address: u64, bytes: &[u8]) {
        for (word, within, span) in pieces(address, bytes.len()) {
            let mut value = self.word_at(word, self.now()).to_le_bytes();
            value[within].copy_from_slice(&bytes[span]);
            self.set_word(word, u64::from_le_bytes(value));
        }
    }

    /// Writes the low `size` bytes of `value`.
    pub fn store(&mut self, address: u64, size: usize, value: u128) {
        match is_word(address, size) {
            true => self.set_word(address, value as u64),
            false => self.write(address, &value.to_le_bytes()[..size]),
        }
    }

    /// Turns a short run of bytes back into junk.
    pub fn junk(&mut self, address: u64, size: usize) {
        for (word, within, _) in pieces(address, size) {
            let junk = self.junk_word(word).to_le_bytes();
            self.write(word + within.start as u64, &junk[within]);
        }
    }

    /// Turns everything below `limit` back into junk.
    pub fn junk_below(&mut self, limit: u64) {
        if self.lowest >= limit {
            return;
        }
        let written = self.written(self.now());
        let stale: Vec<u64> = written.map(|(at, _)| at).filter(|&at| at < limit).collect();
        for address in stale {
            self.junk(address, (limit - address).min(WORD) as usize);
        }
        self.lowest = limit & !(WORD - 1);
    }

    /// The aligned words that had been turned back into junk at `mark`, with what they held before.
    pub fn erased(&self, mark: StackSnapshot) -> impl Iterator<Item = (u64, u64)> {
        self.latest.iter().filter_map(move |(&address, &latest)| {
            let history = std::iter::successors(Some(latest), |&at| self.log[at as usize].previous);
            let earlier = history.filter(|&at| at < mark.0);
            let mut values = earlier.map(|at| self.log[at as usize].value);
            let junk = self.junk_word(address);
            values.next().filter(|&now| now == junk)?;
            Some((address, values.find(|&value| value != junk)?))
        })
    }

    /// The aligned words that did not hold junk at `mark`, with their values, in no order.
    pub fn written(&self, mark: StackSnapshot) -> impl Iterator<Item = (u64, u64)> {
        self.latest
            .keys()
            .map(move |&address| (address, self.word_at(address, mark)))
            .filter(|&(address, value)| value != self.junk_word(address))
    }
}

fn is_word(address: u64, size: usize) -> bool {
    size as u64 == WORD && address.is_multiple_of(WORD)
}

/// Cuts an access into words: each word's address, its bytes in use, and their place in the access.
fn pieces(address: u64, size: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = address.wrapping_add(done as u64);
        let skip = (at % WORD) as usize;
        let length = (WORD as usize - skip).min(size - done);
        let span = done..done + length;
        done += length;
        (length > 0).then_some((at - skip as u64, skip..skip + length, span))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stack() -> Stack {
        Stack::new(0..1 << 40, 7)
    }

    #[test]
    fn a_mark_keeps_the_past() {
        let mut stack = stack();
        stack.store(0x1004, 8, 0x1122_3344_5566_7788);
        let before = stack.mark();
        stack.store(0x1008, 4, 0);
        let mut bytes = [0; 8];
        stack.read_at(before, 0x1004, &mut bytes);
        assert_eq!(u64::from_le_bytes(bytes), 0x1122_3344_5566_7788);
        assert_eq!(stack.load(0x1004, 8), 0x5566_7788);
    }

    #[test]
    fn junking_stops_exactly_at_the_limit() {
        let (mut stack, untouched) = (stack(), stack());
        stack.store(0x1000, 16, u128::MAX);
        stack.junk_below(0x1004);
        assert_eq!(stack.load(0x1000, 4), untouched.load(0x1000, 4));
        assert_eq!(stack.load(0x1004, 8), u64::MAX);
        stack.junk_below(u64::MAX);
        assert_eq!(stack.written(stack.now()).count(), 0);
    }
}
