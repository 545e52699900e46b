// Plays the frames of scene.py on a canvas. A pose is [x, y, heading], with lengths in units of the vehicle's size.

const VIEW = 3.6; // the canvas's shorter side
const AHEAD = 400; // points of the path that is drawn in advance
const LONGEST_STRIDE = 100; // repeats of a gait between two of them
const LONGEST_TRAIL = 6000; // points
const FRAME_TIME = 30; // ms, at least

function decode(film) {
  if (film.then) decode(film.then);
  const numbers = new Float32Array(Uint8Array.from(atob(film.frames), (c) => c.charCodeAt(0)).buffer);
  const width = 3 + 2 * film.parts.reduce((sum, [, , points]) => sum + points, 0);
  film.frames = Array.from({ length: numbers.length / width }, (_, i) => numbers.subarray(i * width, (i + 1) * width));
  return film;
}

function compose([x, y, heading], [ahead, left, turn]) {
  const cos = Math.cos(heading), sin = Math.sin(heading);
  return [x + cos * ahead - sin * left, y + sin * ahead + cos * left, heading + turn];
}

function frameAt(film, share) {
  const place = share * (film.frames.length - 1), i = Math.min(Math.floor(place), film.frames.length - 2);
  return film.frames[i].map((value, k) => value + (place - i) * (film.frames[i + 1][k] - value));
}

// The pose which, composed with this one, gives the origin.
function inverse([x, y, heading]) {
  return compose([0, 0, -heading], [-x, -y, 0]);
}

// The move that takes a gait's first pose to its last.
function repeatOf(film) {
  return compose(film.frames.at(-1), inverse(film.frames[0]));
}

// Where the vehicle is in its film. A gait goes on from the pose in which its last repeat ended.
// A start from rest goes on with the film of how it ends, which is its `then`.
class Player {
  load(film) {
    if (!(film.repeats && this.film?.repeats && film.size === this.film.size)) this.rewind();
    Object.assign(this, { film, first: film, isLater: false });
    this.plan();
  }

  rewind() {
    Object.assign(this, { origin: [0, 0, 0], share: 0, periods: 0, trail: [] });
  }

  // For a gait that circles, once round.
  plan() {
    this.ahead = this.film.frames.map((frame) => compose(this.origin, frame));
    if (!this.film.repeats) return;
    const repeat = repeatOf(this.film), wanted = Math.ceil((2 * Math.PI) / Math.abs(repeat[2]) / (AHEAD - 1));
    let stride = repeat;
    for (let k = 1; k < wanted && wanted <= LONGEST_STRIDE; k++) stride = compose(stride, repeat);
    const origins = [this.origin];
    while (origins.length < AHEAD) origins.push(compose(origins.at(-1), stride));
    this.ahead = origins.map((origin) => compose(origin, this.film.frames[0]));
  }

  skipToTheEnding() {
    const end = this.film.frames.at(-1), film = this.film.then, first = film.frames[0];
    // A film that starts away from zero in x, y or the heading has that as a state, so it cannot be moved in it.
    const origin = [0, 1, 2].map((k) => (first[k] ? 0 : end[k]));
    Object.assign(this, { film, origin, share: 0, isLater: true });
    this.plan();
  }

  advance(periods) {
    this.periods += periods;
    this.share += periods / this.film.periods;
    if (this.share >= 1 && this.film.then) this.skipToTheEnding();
    if (this.share >= 1 && !this.film.repeats) this.load(this.first);
    for (; this.share >= 1; this.share -= 1) {
      this.origin = compose(this.origin, repeatOf(this.film));
      this.plan();
    }
    this.frame = frameAt(this.film, this.share);
    this.pose = compose(this.origin, this.frame);
    if (periods) this.trail.push(this.pose);
    if (this.trail.length > LONGEST_TRAIL) this.trail.shift();
  }
}

function stroke(pen, points, toCanvas, colour, width) {
  pen.beginPath();
  let lifted = true;
  for (const point of points) {
    if (!Number.isNaN(point[0])) pen[lifted ? "moveTo" : "lineTo"](...toCanvas(point));
    lifted = Number.isNaN(point[0]);
  }
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: "round", lineJoin: "round" });
  pen.stroke();
}

function drawGround(pen, [x, y], reach, spacing, toCanvas) {
  const lines = [], gap = [NaN, NaN];
  for (let k = -Math.ceil(reach / spacing); k <= Math.ceil(reach / spacing); k++) {
    const [across, up] = [x, y].map((centre) => (Math.round(centre / spacing) + k) * spacing);
    lines.push([across, y - reach], [across, y + reach], gap, [x - reach, up], [x + reach, up], gap);
  }
  stroke(pen, lines, toCanvas, "#e3e7eb", 1);
}

function drawVehicle(pen, { film, frame, pose }, toCanvas) {
  let k = 3;
  for (const [colour, width, count] of film.parts) {
    const points = Array.from({ length: count }, () => compose(pose, [frame[k++], frame[k++], 0]));
    stroke(pen, points, toCanvas, colour, 1.4 * width);
  }
}

// The whole path, small, in the upper right corner.
function drawOverview(pen, { ahead, trail, pose }, width) {
  const side = 96, points = [...ahead, ...trail];
  const [[left, right], [low, high]] = [0, 1].map((k) => [Math.min, Math.max].map((end) => end(...points.map((p) => p[k]))));
  const scale = (side - 16) / Math.max(right - left, high - low, 1);
  const toCanvas = ([x, y]) => [width - side / 2 + scale * (x - (left + right) / 2), side / 2 - scale * (y - (low + high) / 2)];
  pen.fillStyle = "#f3f6f9";
  pen.fillRect(width - side, 0, side, side);
  stroke(pen, ahead, toCanvas, "#b6bec6", 1);
  stroke(pen, trail, toCanvas, "#56b4e9", 2);
  stroke(pen, [pose, compose(pose, [0.1 / scale, 0, 0])], toCanvas, "#0072b2", 7);
}

function draw(canvas, player) {
  const { clientWidth: width, clientHeight: height } = canvas, { film, pose } = player;
  if (!width || !height) return;
  const pixels = [width, height].map((side) => Math.round(side * devicePixelRatio));
  if (canvas.width !== pixels[0] || canvas.height !== pixels[1]) [canvas.width, canvas.height] = pixels;
  const pen = canvas.getContext("2d"), scale = Math.min(width, height) / VIEW;
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  const toCanvas = ([x, y]) => [width / 2 + scale * (x - pose[0]), height / 2 - scale * (y - pose[1])];
  const decade = 10 ** Math.floor(Math.log10(film.size / 2));
  const spacing = decade * [5, 2, 1].find((digit) => digit * decade <= film.size / 1.999);
  drawGround(pen, pose, Math.max(width, height) / scale / 2 + 1, spacing / film.size, toCanvas);
  stroke(pen, player.ahead, toCanvas, "#b6bec6", 1);
  stroke(pen, player.trail, toCanvas, "#56b4e9", 2);
  drawVehicle(pen, player, toCanvas);
  drawOverview(pen, player, width);
  const [metres, seconds] = film.si ? [" m", " s"] : ["", ""];
  Object.assign(pen, { fillStyle: "#57606a", font: "12px system-ui, sans-serif" });
  const time = player.isLater ? "later: how it ends" : `t = ${(player.periods * film.period).toPrecision(4)}${seconds}`;
  const caption = `grid ${Number(spacing.toPrecision(1))}${metres}, ${time}`;
  pen.fillText(caption, 6, height - 6);
  canvas.textContent = caption; // for a screen reader
}

export function render({ model }) {
  const canvas = document.createElement("canvas"), player = new Player();
  Object.assign(canvas, { className: "film", role: "img", ariaLabel: "The vehicle from above" });
  canvas.style.cssText = "display: block; width: 100%; height: 100%";
  const load = () => model.film && player.load(decode(JSON.parse(model.film)));
  model.on("film", load);
  load();

  let last = 0, request;
  const tick = (now) => {
    request = requestAnimationFrame(tick);
    if (!player.film || now - last < FRAME_TIME) return;
    const pace = model.pace === "real" ? 1 / player.film.period : Number(model.pace);
    player.advance(Math.min((Math.min(now - last, 200) / 1000) * pace, AHEAD));
    draw(canvas, player);
    last = now;
  };
  request = requestAnimationFrame(tick);
  model.on("remove", () => cancelAnimationFrame(request));
  return canvas;
}
