name: restore-cli quality gate
description: Measure images with restore-cli evaluate, and fail the job if they have become worse.

inputs:
  candidate:
    description: The image or folder to score.
    required: true
  reference:
    description: The ground-truth image or folder. Without it, noise and sharpness are measured.
  degraded:
    description: The image or folder before restoration, which adds isnr.
  baseline:
    description: A file from --save-baseline. An image fails if it scores worse than there.
  min:
    description: Lower limits as METRIC=X, separated by spaces or lines.
  max:
    description: Upper limits as METRIC=X, separated by spaces or lines.
  tolerance:
    description: How much worse than the baseline each metric may be, as METRIC=X or METRIC=X%.
  metrics:
    description: Further metrics to report.
  data-range:
    description: The peak value for PSNR and SSIM.
  region:
    description: The only rectangle to score, as X,Y,WIDTH,HEIGHT.
  recursive:
    description: Whether to include subfolders.
    default: "false"
  strict:
    description: Whether a warning fails its image.
    default: "true"
  extras:
    description: The extras to install, such as fits,flip.
  artifact:
    description: The name of the artifact with the reports. It must be unique in a workflow run.
    default: image-quality

outputs:
  reports:
    description: The folder with report.html, junit.xml, scores.csv and summary.md.
    value: ${{ steps.gate.outputs.reports }}

# Inputs reach the scripts only through the environment, so the shell never parses them.
runs:
  using: composite
  steps:
    - id: python
      uses: actions/setup-python@v5
      with:
        python-version: "3.13"
        update-environment: false

    - id: install
      name: Install restore-cli
      shell: bash
      env:
        PYTHON: ${{ steps.python.outputs.python-path }}
        EXTRAS: ${{ inputs.extras }}
      run: |
        venv=$(mktemp -d "$RUNNER_TEMP/restore-cli.XXXXXX")
        "$PYTHON" -I -m venv "$venv"
        bin="$venv/bin"
        [[ -d $bin ]] || bin="$venv/Scripts"
        "$bin/python" -I -m pip install --quiet "$GITHUB_ACTION_PATH${EXTRAS:+[$EXTRAS]}"
        echo "command=$bin/restore-cli" >> "$GITHUB_OUTPUT"

    - id: gate
      name: Evaluate the images
      shell: bash
      env:
        COMMAND: ${{ steps.install.outputs.command }}
        CANDIDATE: ${{ inputs.candidate }}
        REFERENCE: ${{ inputs.reference }}
        DEGRADED: ${{ inputs.degraded }}
        BASELINE: ${{ inputs.baseline }}
        MIN: ${{ inputs.min }}
        MAX: ${{ inputs.max }}
        TOLERANCE: ${{ inputs.tolerance }}
        METRICS: ${{ inputs.metrics }}
        DATA_RANGE: ${{ inputs.data-range }}
        REGION: ${{ inputs.region }}
        RECURSIVE: ${{ inputs.recursive }}
        STRICT: ${{ inputs.strict }}
      run: |
        flags=()
        add() { [[ -z $2 ]] || flags+=("$1=$2"); }
        add_each() {
          read -r -d '' -a words <<< "$2" || true
          for word in "${words[@]}"; do add "$1" "$word"; done
        }
        switch() {
          case $2 in
            true) flags+=("$1") ;;
            false) ;;
            *) echo "error: the input ${1#--} must be true or false" >&2; exit 2 ;;
          esac
        }
        if [[ -z $CANDIDATE ]]; then echo "error: the input candidate is empty" >&2; exit 2; fi
        add --reference "$REFERENCE"
        add --degraded "$DEGRADED"
        add --baseline "$BASELINE"
        add --data-range "$DATA_RANGE"
        add --region "$REGION"
        add_each --min "$MIN"
        add_each --max "$MAX"
        add_each --tolerance "$TOLERANCE"
        add_each --metric "$METRICS"
        switch --recursive "$RECURSIVE"
        switch --strict "$STRICT"

        reports=$(mktemp -d "$RUNNER_TEMP/image-quality.XXXXXX")
        echo "reports=$reports" >> "$GITHUB_OUTPUT"
        # A file name in the log must not be taken for a workflow command.
        token=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')
        echo "::stop-commands::$token"
        status=0
        "$COMMAND" evaluate "${flags[@]}" --html "$reports/report.html" \
          --junit "$reports/junit.xml" --csv "$reports/scores.csv" \
          --markdown "$reports/summary.md" -- "$CANDIDATE" 2>&1 || status=$?
        echo "::$token::"
        if [[ -f $reports/summary.md ]]; then cat "$reports/summary.md" >> "$GITHUB_STEP_SUMMARY"; fi
        exit "$status"

    - name: Keep the reports
      if: ${{ !cancelled() && steps.gate.outputs.reports }}
      uses: actions/upload-artifact@v4
      with:
        name: ${{ inputs.artifact }}
        path: ${{ steps.gate.outputs.reports }}
        if-no-files-found: ignore
