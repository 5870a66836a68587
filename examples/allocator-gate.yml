# A GitHub Actions workflow that fails a pull request whose program is clearly slower or larger than its base's.
# Hosted runners differ, so both are measured in one job. It supposes Heapsmith among your development dependencies.
name: allocator gate
on: pull_request
jobs:
  gate:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with: { fetch-depth: 2 }
      - run: npm ci
      - run: git checkout HEAD^ && make
      - run: npx heapsmith compare --allocators anvil --runs 10 --json "$RUNNER_TEMP/base.json" -- ./program
      - run: git checkout - && make
      - run: npx heapsmith compare --check "$RUNNER_TEMP/base.json" --tolerance 5 --markdown "$GITHUB_STEP_SUMMARY" -- ./program
