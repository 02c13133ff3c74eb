name: winunwind
description: Check that the unwind data of Windows binaries matches their code

inputs:
  paths:
    description: Files, folders or packages to check, one to a line; * and ? are expanded
    required: true
  arguments:
    description: More flags for `winunwind check`, one word to a line
    default: ""
  report:
    description: The folder for index.html, report.sarif, junit.xml and the rest
    default: winunwind-report

runs:
  using: composite
  steps:
    - name: Name this version
      id: version
      shell: bash
      run: bash "$GITHUB_ACTION_PATH/scripts/lib/action.sh" version
    - uses: actions/cache/restore@v6
      id: cache
      with:
        path: ${{ runner.temp }}/winunwind
        key: winunwind-${{ runner.os }}-${{ runner.arch }}-${{ steps.version.outputs.hash }}
    - name: Build winunwind
      if: steps.cache.outputs.cache-hit != 'true'
      shell: bash
      run: bash "$GITHUB_ACTION_PATH/scripts/lib/action.sh" build
    # Saved before the check, so that a red run keeps it too.
    - uses: actions/cache/save@v6
      if: steps.cache.outputs.cache-hit != 'true'
      with:
        path: ${{ runner.temp }}/winunwind
        key: ${{ steps.cache.outputs.cache-primary-key }}
    - name: Check the unwind data
      shell: bash
      env:
        INPUT_PATHS: ${{ inputs.paths }}
        INPUT_ARGUMENTS: ${{ inputs.arguments }}
        INPUT_REPORT: ${{ inputs.report }}
      run: bash "$GITHUB_ACTION_PATH/scripts/lib/action.sh" check
