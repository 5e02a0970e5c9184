//! Structures in real files. Kills are tested through `crashbed torture`.

#![cfg(all(target_arch = "x86_64", target_os = "linux"))]

mod handles;
mod numbers;
mod released;
