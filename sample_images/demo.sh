# Run by `make demo`: blur the samples, restore them, and print the gain (isnr, in dB).
set -e
run() {
  printf '\n$ %s\n' "$*"
  "$@"
}
run restore-cli degrade sample_images -o out/demo/blurred -c configs/demo.yaml --noise 2 --overwrite
run restore-cli restore out/demo/blurred -o out/demo/restored -c configs/demo.yaml --overwrite
run restore-cli evaluate out/demo/restored --reference sample_images --degraded out/demo/blurred \
  --html out/demo/report.html
printf '\nThe gain is the isnr column, in dB. Open out/demo/report.html to see it.\n'
