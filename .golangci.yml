version: "2"

run:
  build-tags: [compat]

linters:
  default: standard
  enable:
    - depguard
    - errorlint
    - exhaustive
    - gochecknoinits
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usetesting
  settings:
    exhaustive:
      default-signifies-exhaustive: true
    # Imports run one way: cmd, protocol, rangeops, store, Pebble.
    depguard:
      rules:
        pebble:
          files: ["!**/store/**"]
          deny:
            - pkg: github.com/cockroachdb/pebble
              desc: only store imports Pebble
        store:
          files: ["**/store/**", "!$test", "!**/storetest/**"]
          deny:
            - pkg: github.com/cairn-kv/cairn/rangeops
            - pkg: github.com/cairn-kv/cairn/compaction
            - pkg: github.com/cairn-kv/cairn/protocol
        middle:
          files: ["**/rangeops/**", "**/compaction/**", "!$test"]
          deny:
            - pkg: github.com/cairn-kv/cairn/protocol
        protocol:
          files: ["**/protocol/**", "!$test"]
          deny:
            - pkg: github.com/cairn-kv/cairn/compaction

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
