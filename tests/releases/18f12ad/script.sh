set -eu
export PYTHONPATH="$PWD${PYTHONPATH:+:$PYTHONPATH}"
mkdir -p gradient-1.dist-info made
printf 'Name: gradient\nVersion: 1\n' > gradient-1.dist-info/METADATA
printf '[restore_cli.methods]\ngradient = gradient:Gradient\n' > gradient-1.dist-info/entry_points.txt

[ -f made/confocal.tif ] || {
  render="restore-cli psf render --voxel-size 0.3,0.1,0.1"
  $render confocal:na=1.2,wavelength=520,immersion=1.333 -o whole.npy
  python script.py crop_psf
  $render core.npy -o made/confocal.tif
}
[ -f made/field.npy ] || python script.py write_field
[ -f made/cells.npy ] || python script.py write_cells

restore-cli degrade camera.png -o made/blurred.npy -c settings.yaml --json > made/degrade.json
restore-cli restore made/blurred.npy -o made/wiener-field.npy -c settings.yaml \
  --residual made/residual.npy --json > made/wiener-field.json
restore-cli restore made/blurred.npy -o made/learned.npy --psf field:path=made/field.npy \
  --set strength=1.1 --set views=2 --set sky=false --no-detect -j 1 --json > made/learned.json
restore-cli degrade made/cells.npy -o made/stack.npy -c microscope.yaml -q
restore-cli restore made/stack.npy -o made/learned-volume.npy -c microscope.yaml \
  --json > made/learned-volume.json
restore-cli restore made/stack.npy -o made/plug-in-volume.npy -c microscope.yaml -m gradient \
  --set step=0.4 --json > made/plug-in-volume.json
restore-cli info made/blurred.npy --json > made/info.json

score="restore-cli evaluate --reference camera.png"
[ -f made/baseline.json ] || $score made/learned.npy --crop 2 --save-baseline made/baseline.json
$score made/learned.npy --baseline made/baseline.json --degraded made/blurred.npy --min ssim=0.5 \
  --json > made/evaluate.json

status() { "$@" > /dev/null 2>&1 && echo 0 || echo $?; }
mkdir worse && cp made/blurred.npy worse/learned.npy && echo damaged > damaged.png
gate=$(status $score worse/learned.npy --baseline made/baseline.json)
usage=$(status restore-cli restore camera.png -o made/blurred.npy --psf none)
input=$(status restore-cli degrade camera.png damaged.png -o out --psf none)
echo "[$gate, $usage, $input]" > made/status.json

python script.py call_functions
