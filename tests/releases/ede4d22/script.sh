set -eu
export PYTHONPATH="$PWD${PYTHONPATH:+:$PYTHONPATH}"
mkdir -p landweber-1.dist-info made
printf 'Name: landweber\nVersion: 1\n' > landweber-1.dist-info/METADATA
printf '[restore_cli.methods]\nlandweber = landweber:Landweber\n' > landweber-1.dist-info/entry_points.txt

[ -f made/shake.txt ] || restore-cli psf render shake:size=9,seed=2 -o made/shake.txt
[ -f made/disk.tif ] || restore-cli psf render disk:radius=2 -o made/disk.tif
restore-cli degrade camera.png -o made/blurred.npy -c settings.yaml --json > made/degrade.json
restore-cli restore made/blurred.npy -o made/huber.npy -c settings.yaml --json > made/huber.json
restore-cli restore made/blurred.npy -o made/learned.npy --psf made/shake.txt --json > made/learned.json
restore-cli restore made/blurred.npy -o made/plug-in.npy --psf made/shake.txt -m landweber \
  --set step=0.8 --json > made/plug-in.json

score="restore-cli evaluate --reference camera.png"
[ -f made/baseline.json ] || $score made/learned.npy --save-baseline made/baseline.json
$score made/learned.npy --baseline made/baseline.json --json > made/evaluate.json
mkdir worse && cp made/blurred.npy worse/learned.npy
$score worse/learned.npy --baseline made/baseline.json || echo $? > made/status.json

python - <<END
import numpy, restore_cli
image = numpy.load("made/blurred.npy")
blurred = restore_cli.degrade(image, "made/disk.tif", 1, seed=3)
result = restore_cli.restore(blurred, "made/disk.tif", "wiener", noise=1, boundary="unknown")
assert restore_cli.evaluate(result, image, blurred)["isnr"] > 0
numpy.save("made/python.npy", result)
END

python - <<END
import numpy, restore_cli
image = numpy.load("made/blurred.npy")
for method in ("vancittert", "rcls", "hybrid", "variational", "pde-lsq", "richardson-lucy"):
    result = restore_cli.restore(image, "made/shake.txt", method, noise=2, max_iterations=8)
    numpy.save(f"made/{method}.npy", result)
END
