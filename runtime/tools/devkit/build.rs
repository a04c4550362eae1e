//! Cargo notices changes to embedded files, but not new ones.

fn main() {
    for folder in ["guests/sdk", "guests/templates", "wit"] {
        println!("cargo::rerun-if-changed=../../../{folder}");
    }
}
