//! Replays the cases of the fuzz targets: their starting points, and every input on which they have found a fault.

use crate::support::{guest_path, repository_path, sandbox};

#[test]
fn every_case_passes_and_each_starting_point_gets_through_its_parser() {
    ccrt_fuzz::use_puppet(sandbox().load(&std::fs::read(guest_path("puppet")).unwrap()).unwrap());
    let folder = repository_path("tests/fuzz/cases");
    assert_eq!(folder.read_dir().unwrap().count(), ccrt_fuzz::TARGETS.len());

    for (name, target) in ccrt_fuzz::TARGETS {
        let mut starting_points = 0;
        for file in folder.join(name).read_dir().unwrap().map(Result::unwrap) {
            println!("{}", file.path().display());
            let is_understood = target(&std::fs::read(file.path()).unwrap());
            if file.file_name().to_string_lossy().starts_with("start-") {
                assert!(is_understood, "{name} makes nothing of {:?}", file.file_name());
                starting_points += 1;
            }
        }
        assert!(starting_points > 0, "{name} has no starting point");
    }
}
