//! The images of a subject, as they lie in memory.

pub mod pe;

use std::{ops::Range, sync::Arc};

use winunwind_model::{Arch, Described, Function, Subject, Unwind};

use crate::random::Random;

pub const PAGE_SIZE: u64 = 0x1000;

/// The width of a user-mode address on the 64-bit targets.
const ADDRESS_BITS: u32 = 47;

/// The images that an unwinder works on.
#[derive(Clone, Debug)]
pub struct Process {
    #[doc(hidden)]
    pub arch: Arch,
    #[doc(hidden)]
    pub images: Vec<Image>,
    #[doc(hidden)]
    pub vector_length: u16,
}

/// One image in mapped layout, so that an RVA is an index into its bytes.
#[derive(Clone, Debug)]
pub struct Image {
    #[doc(hidden)]
    pub base: u64,
    #[doc(hidden)]
    pub bytes: Arc<Vec<u8>>,
    /// Where the function table lies, as RVAs.
    #[doc(hidden)]
    pub table: Range<u32>,
}

impl Process {
    /// The architecture of its code.
    pub fn arch(&self) -> Arch {
        self.arch
    }

    /// Its images.
    pub fn images(&self) -> &[Image] {
        &self.images
    }

    /// The image that holds `address`.
    pub fn image_at(&self, address: u64) -> Option<&Image> {
        self.images.iter().find(|image| image.contains(address))
    }

    /// The SVE vector length, in bytes.
    pub fn vector_length(&self) -> u16 {
        self.vector_length
    }

    /// The bits of a signed ARM64 return address that hold the signature.
    pub fn signature_mask(&self) -> u64 {
        u64::MAX << ADDRESS_BITS
    }

    /// Whether `other` has the very same images, whatever its vector length.
    #[doc(hidden)]
    pub fn shares_images_with(&self, other: &Self) -> bool {
        let identity = |it: &Image| (it.base, Arc::as_ptr(&it.bytes), it.table.clone());
        (self.images.iter().map(identity)).eq(other.images.iter().map(identity))
    }

    /// The images of `subject`, at the bases of `layout`.
    #[doc(hidden)]
    pub fn of_subject(subject: &Subject, layout: &Layout) -> Self {
        let last = subject
            .functions
            .iter()
            .map(|function| function.image)
            .max();
        let images = (0..=last.unwrap_or(0)).map(|index| build_image(subject, index, layout));
        Self {
            arch: subject.arch,
            images: images.collect(),
            vector_length: subject.vector_length,
        }
    }
}

impl Image {
    /// The address that it is loaded at.
    pub fn base(&self) -> u64 {
        self.base
    }

    /// All its bytes. A generated image has no PE header.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The RVA of its function table.
    pub fn table_rva(&self) -> u32 {
        self.table.start
    }

    /// Its function table: the content of `.pdata`.
    pub fn table(&self) -> &[u8] {
        let span = self.table.start as usize..self.table.end as usize;
        self.bytes.get(span).unwrap_or_default()
    }

    /// Whether `address` lies in it.
    pub fn contains(&self, address: u64) -> bool {
        address.wrapping_sub(self.base) < self.bytes.len() as u64
    }

    /// Its bytes from `address` to its end.
    #[doc(hidden)]
    pub fn bytes_from(&self, address: u64) -> &[u8] {
        let rva = usize::try_from(address.wrapping_sub(self.base)).ok();
        rva.and_then(|rva| self.bytes.get(rva..))
            .unwrap_or_default()
    }
}

/// Where a seed puts the images, the stack and the code that calls the subject.
#[derive(Clone, Debug)]
pub struct Layout {
    arch: Arch,
    first_base: u64,
    /// Flips the order of the images, so that a higher number is not always a higher address.
    image_order: u8,
    pub stack: Range<u64>,
    /// An address outside every image, for the outermost frame to return to.
    outside: u64,
}

/// The room above the first SP: the frames of callers that the subject knows nothing of.
const STACK_HEADROOM: u64 = 0x10_0000;

impl Layout {
    pub fn new(arch: Arch, random: &mut Random) -> Self {
        let (first_base, top, depth, outside) = if arch == Arch::Arm {
            let base = 0x40_0000 + random.below(0x400_0000);
            let top = 0xE000_0000 + random.below(0x1000_0000);
            (base, top, 3 << 30, 0x1800_0000)
        } else {
            // One of these halves of user space takes the images and the other the stack.
            let half = 1 << (ADDRESS_BITS - 1);
            let (images, stack) = if random.coin() { (0, half) } else { (half, 0) };
            let mut within = |start: u64| start + (half >> 4) + random.below(half >> 1);
            (
                within(images),
                within(stack),
                64 << 30,
                images + (half >> 5),
            )
        };
        let top = top & !0xF;
        Self {
            arch,
            first_base: first_base & !0xFFFF,
            image_order: random.below(Subject::MAX_IMAGES.into()) as u8,
            stack: top - depth..top + STACK_HEADROOM,
            outside,
        }
    }

    pub fn base(&self, image: u8) -> u64 {
        self.first_base
            + u64::from(image ^ self.image_order) * 2 * u64::from(Subject::MAX_IMAGE_SIZE)
    }

    /// The address of `function`, without the Thumb bit.
    pub fn address(&self, function: &Function) -> u64 {
        self.base(function.image) + u64::from(function.rva)
    }

    /// An SP that a caller could have at a call.
    pub fn caller_sp(&self, random: &mut Random) -> u64 {
        self.stack.end - STACK_HEADROOM - self.arch.call_alignment() * random.below(64)
    }

    /// A return address outside every image, with the Thumb bit on ARM.
    pub fn return_address(&self, random: &mut Random) -> u64 {
        let alignment = u64::from(self.arch.instruction_alignment());
        (self.outside + alignment * random.below(0x10_0000)) | self.arch.thumb_bit()
    }
}

fn build_image(subject: &Subject, index: u8, layout: &Layout) -> Image {
    let arch = subject.arch;
    let mut functions: Vec<&Function> = subject.functions.iter().collect();
    functions.retain(|function| function.image == index);
    functions.sort_by_key(|function| function.rva);
    let table = table_bytes(arch, &functions);
    let table_rva = subject.image_end(index).next_multiple_of(16);
    let table_end = table_rva + table.len() as u32;
    let mut bytes = vec![0; (u64::from(table_end) + 16).next_multiple_of(PAGE_SIZE) as usize];

    for function in functions {
        let code = &mut bytes[function.rva as usize..][..function.length as usize];
        fill_with_traps(arch, code);
        for instruction in &function.code {
            place(code, instruction.offset, &instruction.bytes);
        }
        if let Unwind::Record { rva, parts } = &function.unwind {
            place_parts(&mut bytes, *rva, parts);
        }
    }
    for data in subject.data.iter().filter(|data| data.image == index) {
        place_parts(&mut bytes, data.rva, &data.parts);
    }
    for pointer in subject.pointers.iter().filter(|slot| slot.image == index) {
        let target = subject.function(&pointer.target);
        let address = target.map_or(0, |target| layout.address(target) | arch.thumb_bit());
        let value = &address.to_le_bytes()[..arch.pointer_size()];
        place(&mut bytes, pointer.rva, value);
    }
    place(&mut bytes, table_rva, &table);
    Image {
        base: layout.base(index),
        bytes: Arc::new(bytes),
        table: table_rva..table_end,
    }
}

fn table_bytes(arch: Arch, functions: &[&Function]) -> Vec<u8> {
    let mut table = Vec::with_capacity(functions.len() * arch.table_entry_size());
    for function in functions {
        let Some(word) = function.unwind.word() else {
            continue;
        };
        table.extend((function.rva | arch.thumb_bit() as u32).to_le_bytes());
        if arch == Arch::X64 {
            let length = function.entry_length.unwrap_or(function.length);
            table.extend(function.rva.saturating_add(length).to_le_bytes());
        }
        table.extend(word.to_le_bytes());
    }
    table
}

fn fill_with_traps(arch: Arch, code: &mut [u8]) {
    match arch {
        Arch::X64 => code.fill(0xCC),
        // Zero is `udf #0` already.
        Arch::Arm64 => {}
        // `udf #0xDE`.
        Arch::Arm => code.fill(0xDE),
    }
}

fn place(bytes: &mut [u8], at: u32, content: &[u8]) {
    bytes[at as usize..][..content.len()].copy_from_slice(content);
}

fn place_parts(bytes: &mut [u8], mut at: u32, parts: &[Described]) {
    for part in parts {
        place(bytes, at, &part.bytes);
        at += part.bytes.len() as u32;
    }
}
