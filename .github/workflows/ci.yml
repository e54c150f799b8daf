name: CI
on: [push, pull_request]

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    container:
      image: python:3.11-bookworm
      options: --privileged  # the tests make network namespaces, for Slurm and for hosts
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
