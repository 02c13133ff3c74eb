//! The things in a table and in code that an unwinder can get wrong, and sets of them.
//!
//! Baselines hold these names, so a name must not change. Where the coverage matrix has a row for
//! the same thing, the name is that row's.

use std::{fmt, ops, sync::LazyLock};

use rustc_hash::FxHashMap;

/// How much a feature says about a fault. A feature comes with some of lower rank that it cannot do
/// without, as a save needs an allocation, so only the highest rank in play is named.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// Where in its function the frame stands.
    Place,
    Allocation,
    Push,
    /// Any other unwind code, or a kind of record.
    Code,
    /// A form that a code, an entry or an epilog can take.
    Form,
    /// A variety of such a form.
    Variety,
}

macro_rules! features {
    ($($rank:ident { $($variant:ident = $name:literal,)* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Feature { $($($variant,)*)* }

        const ALL: &[(Feature, &str, Rank)] = &[$($((Feature::$variant, $name, Rank::$rank),)*)*];
    };
}

features! {
    Variety {
        LeaDisp32 = "release/lea-disp32",
        JmpPastEnd = "ending/jmp-past-end",
        JmpOwnStart = "ending/jmp-own-start",
        IndirectEntryHops = "indirect-entry/several-hops",
        PackedFragment = "packed fragment",
        PackedLrSaved = "packed, lr saved",
        PackedChained = "packed, chained",
        PackedSigned = "packed, chained and signed",
        PackedHomed = "packed, homed arguments",
        PackedDoubles = "packed, d registers",
        PackedLargeLocals = "packed, over 4080 bytes of locals",
        PackedNoEpilog = "packed, no epilog",
        PackedFoldedProlog = "packed, folded prolog",
        PackedFoldedEpilog = "packed, folded epilog",
        ScopeNeverApplies = "scope that never applies",
    }
    Form {
        SaveNonvolFar = "SAVE_NONVOL_FAR",
        SaveXmm128Far = "SAVE_XMM128_FAR",
        ErrorCode = "PUSH_MACHFRAME/error-code",
        FrameOffset = "frame-register/offset",
        FrameBeforeAllocation = "frame-register/before-allocation",
        FrameBeforePushes = "frame-register/before-pushes",
        ChainedOddSlots = "chained/odd-slots",
        ChainedBelowPrimary = "chained/below-primary",
        IndirectEntry = "indirect-entry",
        Lea = "release/lea",
        UnmatchedRelease = "release/unmatched",
        AddR12 = "add r12, like add rsp",
        SpareRex = "pop/spare-rex",
        VolatilePop = "pop/volatile",
        PopInBody = "pop/no-epilog",
        RepRet = "ending/rep-ret",
        RetImm16 = "ending/ret-imm16",
        JmpRel8 = "ending/jmp-rel8",
        JmpRel32 = "ending/jmp-rel32",
        JmpRip = "ending/jmp-rip",
        RexJmpRegister = "ending/rex-jmp-register",
        RexJmpMemory = "ending/rex-jmp-memory",
        JmpRegister = "ending/jmp-register",
        Bnd = "ending/bnd",
        Iretq = "ending/iretq",
        EpilogInPrologRange = "epilog/in-prolog-range",
        EpilogAcrossFragments = "epilog/across-fragments",
        JumpInsideEntry = "jump/inside-entry",
        JumpToFragment = "jump/other-fragment",
        JumpToChainedStart = "jump/own-chained-start",
        SwitchJump = "jump/register-without-rex-w",
        SaveNext = "save_next",
        SaveZreg = "save_zreg",
        SavePreg = "save_preg",
        Packed = "packed",
        ExtensionWord = "extension word",
        UnterminatedCodes = "unterminated codes",
        ConditionalEpilog = "conditional epilog",
        AfterScope = "first instruction after an epilog scope",
        FinalCall = "final call",
    }
    Code {
        SetFpreg = "SET_FPREG",
        SaveNonvol = "SAVE_NONVOL",
        SaveXmm128 = "SAVE_XMM128",
        PushMachframe = "PUSH_MACHFRAME",
        SaveXmm = "SAVE_XMM",
        SaveXmmFar = "SAVE_XMM_FAR",
        Version2 = "version-2",
        Version3 = "version-3",
        Chained = "chained",
        EpilogWithNoCodes = "epilog/no-codes",
        Handler = "handler",
        SaveFplr = "save_fplr",
        SaveRegp = "save_regp",
        SaveReg = "save_reg",
        SaveLrpair = "save_lrpair",
        SaveFregp = "save_fregp",
        SaveFreg = "save_freg",
        SaveAnyReg = "save_any_reg",
        AllocZ = "alloc_z",
        SetFp = "set_fp",
        AddFp = "add_fp",
        Nop = "nop",
        EndC = "end_c",
        TrapFrame = "trap_frame",
        MachineFrame = "machine_frame",
        Context = "context",
        EcContext = "ec_context",
        ClearUnwoundToCall = "clear_unwound_to_call",
        ReservedNop = "reserved_nop",
        PacSignLr = "pac_sign_lr",
        SaveSp = "save_sp",
        OldTrapFrame = "old_trap_frame",
        RedZone = "red_zone",
        NopWide = "nop_w",
        EndNop = "end_nop",
        EndNopWide = "end_nop_w",
        Fragment = "fragment",
        EpilogInHeader = "epilog in the header",
        SeveralEpilogs = "several epilogs",
    }
    Push {
        PushNonvol = "PUSH_NONVOL",
        Pop = "pop",
        SaveR19R20X = "save_r19r20_x",
        SaveFplrX = "save_fplr_x",
        SaveRegpX = "save_regp_x",
        SaveRegX = "save_reg_x",
        SaveFregpX = "save_fregp_x",
        SaveFregX = "save_freg_x",
        SaveRegsWide = "save_regs_w",
        SaveRange = "save_range",
        SaveRangeWide = "save_range_w",
        SaveD8Range = "save_d8_range",
        SaveRegs = "save_regs",
        SaveLr = "save_lr",
        SaveFregs = "save_fregs",
        SaveFregsHigh = "save_fregs_high",
    }
    Allocation {
        AllocSmall = "ALLOC_SMALL",
        AllocLarge16 = "ALLOC_LARGE/16",
        AllocLarge32 = "ALLOC_LARGE/32",
        AddImm8 = "release/add-imm8",
        AddImm32 = "release/add-imm32",
        AllocS = "alloc_s",
        AllocM = "alloc_m",
        AllocL = "alloc_l",
        AllocWide = "alloc_w",
        AllocLarge = "alloc_large",
        AllocHuge = "alloc_huge",
        AllocLargeWide = "alloc_large_w",
        AllocHugeWide = "alloc_huge_w",
    }
    Place {
        Prolog = "prolog",
        Epilog = "epilog",
        Leaf = "leaf",
        ReturnAddress = "return address",
        Body = "body",
    }
}

/// Stands between the features in a cause's name.
pub const SEPARATOR: &str = " + ";
/// The name of the empty set: the fault needs no feature at all.
pub const EVERY_STEP: &str = "every step";

impl Feature {
    /// The feature of this name, in any case of letters.
    pub fn named(name: &str) -> Option<Self> {
        static BY_NAME: LazyLock<FxHashMap<&str, Feature>> =
            LazyLock::new(|| ALL.iter().map(|&(it, name, _)| (name, it)).collect());
        let in_other_case = || ALL.iter().find(|it| it.1.eq_ignore_ascii_case(name));
        (BY_NAME.get(name).copied()).or_else(|| Some(in_other_case()?.0))
    }

    pub fn name(self) -> &'static str {
        ALL[self as usize].1
    }

    pub fn rank(self) -> Rank {
        ALL[self as usize].2
    }

    pub(super) fn sets_frame_register(self) -> bool {
        [Self::SetFpreg, Self::SetFp, Self::AddFp, Self::SaveSp].contains(&self)
    }

    /// Whether its name says that it is a part of an x64 epilog.
    pub(super) fn implies_epilog(self) -> bool {
        let family = self.name().split('/').next().unwrap_or_default();
        self != Self::Epilog && ["release", "pop", "ending", "epilog"].contains(&family)
    }
}

/// A set of features. It displays as a cause's name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Features([u64; ALL.len().div_ceil(64)]);

impl Features {
    /// The set that a cause's name stands for, if it names only features.
    pub fn parse(name: &str) -> Option<Self> {
        let parts = name.split(SEPARATOR).map(str::trim);
        (parts.filter(|part| *part != EVERY_STEP).map(Feature::named)).collect()
    }

    pub fn insert(&mut self, feature: Feature) {
        self.0[feature as usize / 64] |= 1 << (feature as usize % 64);
    }

    pub fn insert_if(&mut self, holds: bool, feature: Feature) {
        if holds {
            self.insert(feature);
        }
    }

    pub fn contains(self, feature: Feature) -> bool {
        self.0[feature as usize / 64] >> (feature as usize % 64) & 1 == 1
    }

    pub fn is_subset(self, other: Self) -> bool {
        self - other == Self::default()
    }

    pub fn count(self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }

    /// Its features, from the highest rank down.
    pub fn iter(self) -> impl Iterator<Item = Feature> {
        let mut words = self.0;
        std::iter::from_fn(move || {
            let (at, word) = words.iter_mut().enumerate().find(|(_, it)| **it != 0)?;
            let bit = word.trailing_zeros() as usize;
            *word &= *word - 1;
            Some(ALL[64 * at + bit].0)
        })
    }

    /// The highest rank among them; `None` for the empty set.
    pub fn rank(self) -> Option<Rank> {
        self.iter().next().map(Feature::rank)
    }

    pub fn of_rank(self, wanted: impl Fn(Rank) -> bool) -> Self {
        self.iter().filter(|it| wanted(it.rank())).collect()
    }
}

impl FromIterator<Feature> for Features {
    fn from_iter<I: IntoIterator<Item = Feature>>(features: I) -> Self {
        let mut set = Self::default();
        features.into_iter().for_each(|it| set.insert(it));
        set
    }
}

impl ops::BitOr for Features {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] | other.0[at]))
    }
}

impl ops::Sub for Features {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] & !other.0[at]))
    }
}

impl fmt::Display for Features {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<&str> = self.iter().map(Feature::name).collect();
        match &names[..] {
            [] => f.write_str(EVERY_STEP),
            names => f.write_str(&names.join(SEPARATOR)),
        }
    }
}
