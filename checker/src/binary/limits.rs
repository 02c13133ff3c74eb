//! The limits on what a file may claim. They lie well above real use.

use super::Reason;

/// The size of a file.
pub(super) const FILE_BYTES: u64 = 2 << 30;
/// The size of an image in memory, or of an object once it is linked.
const IMAGE_BYTES: u64 = 1 << 30;

/// The zeroed memory of an image of `size` bytes.
pub(super) fn blank_image(size: u64) -> Result<Vec<u8>, Reason> {
    if size > IMAGE_BYTES {
        return Err(Reason::Unusable(format!(
            "it claims {} MiB of memory, and the limit is {} MiB",
            size.div_ceil(1 << 20),
            IMAGE_BYTES >> 20
        )));
    }
    // `vec!` leaves the pages untouched, but aborts when there is no room, so ask first.
    let room = Vec::<u8>::new().try_reserve_exact(size as usize);
    room.map_err(|_| Reason::Unusable(format!("there is no memory for its {size} bytes")))?;
    Ok(vec![0; size as usize])
}

/// Bounds the work of loading by the file's size. Without it, a small file could point any number
/// of its records at one long name or list.
pub(super) struct Budget {
    bytes_left: usize,
}

impl Budget {
    pub fn for_file(data: &[u8]) -> Self {
        Self {
            bytes_left: data.len().saturating_mul(16).saturating_add(1 << 20),
        }
    }

    pub fn spend(&mut self, bytes: usize) -> Result<(), Reason> {
        let left = self.bytes_left.checked_sub(bytes);
        self.bytes_left =
            left.ok_or_else(|| Reason::damaged("its tables describe far more than it holds"))?;
        Ok(())
    }

    /// The text of a name, paid for.
    pub fn name(&mut self, bytes: &[u8]) -> Result<String, Reason> {
        self.spend(bytes.len() + 8)?;
        Ok(super::symbols::printable(bytes))
    }
}
