# A CI job for a site's repository of rules, with one guest project in each folder of guests/.
# The runner needs `runtime` and each guest's compiler.
test-guests:
  variables:
    XDG_CACHE_HOME: $CI_PROJECT_DIR/.cache
    STATE_DIRECTORY: $CI_PROJECT_DIR/.cache/ccrt/state
  cache:
    paths: [.cache]
  script:
    - for guest in guests/*/; do runtime guest build "$guest" || exit 1; done
    - |
      failed=0
      for guest in guests/*/; do
        runtime test-guest "$guest/guest.wasm" --cases "$guest/cases" --max-memory 100MiB --junit "$guest/report.xml" || failed=1
      done
      test $failed = 0
    - runtime check --config config.json
  artifacts:
    when: always
    paths: [guests/*/guest.wasm]
    reports:
      junit: guests/*/report.xml
