// Draws the demo's clip and encodes it with ffmpeg and libx264: node scripts/make-clip.js
// A fire engine drives past a mast that sends out rings. Each frame shows its own number.
import { execFileSync } from "node:child_process";
import { resolve } from "node:path";

const [WIDTH, HEIGHT, RATE, FRAMES] = [480, 272, 25, 200];
const GROUND = 220;
const MAST = { x: 390, y: 70 };
/** The digits in 3 by 5 cells: one octal digit a row. */
const DIGITS = "75557 26227 71747 71717 55711 74717 74757 71111 75757 75717".split(" ");

function drawFrame(n) {
  const pixels = Buffer.alloc(WIDTH * HEIGHT * 3);
  const box = (left, top, width, height, colour) => {
    for (let y = top; y < top + height; y++) {
      for (let x = Math.max(left, 0); x < Math.min(left + width, WIDTH); x++) {
        pixels.set(colour, (y * WIDTH + x) * 3);
      }
    }
  };

  for (let y = 0; y < GROUND; y++) {
    for (let x = 0; x < WIDTH; x++) {
      const distance = Math.hypot(x - MAST.x, y - MAST.y);
      const ring = Math.max(0, Math.sin(distance / 7 - n / 2)) ** 4 * Math.max(0, 110 - distance / 3);
      box(x, y, 1, 1, [15 + y / 4 + ring / 2, 25 + y / 5 + ring, 70 + y / 4 + ring]);
    }
  }
  for (let house = 0; house < 16; house++) {
    const [left, height] = [house * 56 - n * 2, 40 + ((house * 37) % 70)];
    box(left, GROUND - height, 48, height, [22, 24, 36]);
    for (let window = 0; window < 4 * Math.floor(height / 14 - 1); window++) {
      const colour = (window * 7 + house * 3) % 5 < 2 ? [240, 200, 90] : [45, 48, 66];
      box(left + 5 + (window % 4) * 11, GROUND - height + 7 + (window >> 2) * 14, 6, 8, colour);
    }
  }
  box(MAST.x - 2, MAST.y, 4, GROUND - MAST.y, [210, 210, 220]);
  box(0, GROUND, WIDTH, HEIGHT - GROUND, [50, 50, 56]);
  for (let dash = -((n * 6) % 60); dash < WIDTH; dash += 60) box(dash, 256, 30, 3, [220, 220, 220]);

  const engine = 20 + n;
  box(engine, 208, 104, 32, [205, 30, 30]);
  box(engine + 82, 212, 18, 12, [170, 215, 240]);
  box(engine + 4, 202, 70, 4, [200, 200, 200]);
  box(engine + 84, 202, 12, 6, n % 8 < 4 ? [70, 130, 255] : [20, 30, 90]);
  for (const wheel of [12, 76]) box(engine + wheel, 234, 16, 14, [10, 10, 10]);

  [...String(n + 1).padStart(3, "0")].forEach((digit, place) => {
    for (let cell = 0; cell < 15; cell++) {
      const [row, column] = [Math.floor(cell / 3), cell % 3];
      const lit = (Number(DIGITS[digit][row]) >> (2 - column)) & 1;
      if (lit) box(12 + place * 24 + column * 6, 12 + row * 6, 6, 6, [255, 255, 255]);
    }
  });
  return pixels;
}

const source = `-f rawvideo -pix_fmt rgb24 -s ${WIDTH}x${HEIGHT} -r ${RATE} -i -`;
const coding = `-c:v libx264 -threads 1 -pix_fmt yuv420p -profile:v baseline -g ${RATE} -b:v 240k`;
const target = resolve(import.meta.dirname, "../tools/lab/media/clip.h264");
execFileSync("ffmpeg", [...`-v error -y ${source} ${coding} -f h264`.split(" "), target], {
  input: Buffer.concat(Array.from({ length: FRAMES }, (_, n) => drawFrame(n))),
  stdio: ["pipe", "inherit", "inherit"],
});
