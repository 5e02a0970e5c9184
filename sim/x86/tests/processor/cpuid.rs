//! Reads CPUID as glibc does.

use crate::{effects, interpreted};
use iced_x86::Register::{RAX, RBX, RCX, RDX};

const EAX: usize = 0;
const EBX: usize = 1;
const ECX: usize = 2;
const EDX: usize = 3;
const EXTENDED: u64 = 0x8000_0001;

fn ask(code: &[u8], leaf: u64, subleaf: u64) -> [u64; 4] {
    let mut case = effects::case(code);
    (case.state[RAX], case.state[RCX]) = (leaf, subleaf);
    let state = interpreted::run(&case).unwrap().outcome.state;
    [RAX, RBX, RCX, RDX].map(|register| state[register])
}

fn cpuid(leaf: u64, subleaf: u64) -> [u64; 4] {
    ask(&[0x0f, 0xa2], leaf, subleaf)
}

fn assert_features(is_claimed: bool, features: &[(&str, u64, usize, u32)]) {
    for &(name, leaf, register, bit) in features {
        assert_eq!(cpuid(leaf, 0)[register] >> bit & 1 == 1, is_claimed, "{name}");
    }
}

#[test]
fn it_has_intels_name() {
    let [basic_max, ebx, ecx, edx] = cpuid(0, 0);
    let name = [ebx, edx, ecx].map(|word| (word as u32).to_le_bytes());
    assert_eq!((basic_max, name.as_flattened()), (0xd, &b"GenuineIntel"[..]));
    assert_eq!(cpuid(0x8000_0000, 0)[EAX], 0x8000_0008);
}

#[test]
#[rustfmt::skip]
fn it_claims_level_3_and_the_flushes() {
    assert_features(true, &[
        ("fpu", 1, EDX, 0), ("cx8", 1, EDX, 8), ("cmov", 1, EDX, 15), ("mmx", 1, EDX, 23),
        ("fxsr", 1, EDX, 24), ("sse", 1, EDX, 25), ("sse2", 1, EDX, 26),
        ("sse3", 1, ECX, 0), ("ssse3", 1, ECX, 9), ("cx16", 1, ECX, 13), ("sse4.1", 1, ECX, 19),
        ("sse4.2", 1, ECX, 20), ("popcnt", 1, ECX, 23), ("lahf", EXTENDED, ECX, 0),
        ("fma", 1, ECX, 12), ("movbe", 1, ECX, 22), ("xsave", 1, ECX, 26), ("osxsave", 1, ECX, 27),
        ("avx", 1, ECX, 28), ("f16c", 1, ECX, 29), ("bmi1", 7, EBX, 3), ("avx2", 7, EBX, 5),
        ("bmi2", 7, EBX, 8), ("lzcnt", EXTENDED, ECX, 5),
        ("clflush", 1, EDX, 19), ("clflushopt", 7, EBX, 23), ("clwb", 7, EBX, 24),
    ]);
}

#[test]
#[rustfmt::skip]
fn it_claims_nothing_that_would_lead_libraries_astray() {
    assert_features(false, &[
        ("pclmulqdq", 1, ECX, 1), ("aes", 1, ECX, 25), ("rdrand", 1, ECX, 30),
        ("fsgsbase", 7, EBX, 0), ("hle", 7, EBX, 4), ("erms", 7, EBX, 9), ("rtm", 7, EBX, 11),
        ("avx512f", 7, EBX, 16), ("rdseed", 7, EBX, 18), ("sha", 7, EBX, 29), ("fsrm", 7, EDX, 4),
    ]);
}

#[test]
fn it_describes_its_caches() {
    let [rounds, descriptors, ..] = cpuid(2, 0);
    assert_eq!((rounds & 0xff, descriptors & 0xff), (1, 0xff), "leaf 2 refers to leaf 4");
    let caches = (0..).map(|nth| cpuid(4, nth)).take_while(|it| it[EAX] & 0x1f != 0);
    let sizes = caches.map(|[eax, ebx, ecx, _]| {
        let (ways, partitions, line) =
            ((ebx >> 22) + 1, (ebx >> 12 & 0x3ff) + 1, (ebx & 0xfff) + 1);
        (eax >> 5 & 7, line, ways * partitions * line * (ecx + 1) / 1024)
    });
    assert_eq!(Vec::from_iter(sizes), [(1, 64, 32), (1, 64, 32), (2, 64, 1024), (3, 64, 36_608)]);
    assert_eq!(8 * (cpuid(1, 0)[EBX] >> 8 & 0xff), 64, "the line that clflush flushes");
}

#[test]
fn it_describes_what_xsave_saves() {
    let xgetbv = ask(&[0x0f, 0x01, 0xd0], 0, 0);
    assert_eq!((xgetbv[EAX], xgetbv[EDX]), (7, 0));
    assert_eq!(cpuid(0xd, 0), [7, 832, 832, 0]);
    assert_eq!(cpuid(0xd, 1), [0; 4], "there is neither xsavec nor xsaveopt");
    assert_eq!(cpuid(0xd, 2), [256, 576, 0, 0]);
}
