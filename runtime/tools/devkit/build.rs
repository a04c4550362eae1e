//! Tells Cargo to watch the embedded folders. By itself Cargo notices a changed file there, but not a new one.

fn main() {
    for folder in ["guests/sdk", "guests/templates", "wit"] {
        println!("cargo::rerun-if-changed=../../../{folder}");
    }
}
