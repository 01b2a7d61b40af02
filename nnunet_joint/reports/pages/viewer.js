// Three linked planes through one scan, or through two that are registered. imaging/snapshot.py makes the scans.
const PLANES = [
  // Each plane's axes to the right of the screen, down it, and into it, among the patient's right, front and top.
  {name: "axial", across: 0, down: 1, through: 2, sides: "RL"},
  {name: "coronal", across: 0, down: 2, through: 1, sides: "RL"},
  {name: "sagittal", across: 1, down: 2, through: 0, sides: "AP"},
];
const PIXELS = 400;

const applied = (matrix, [x, y, z]) => matrix.slice(0, 3).map(row => row[0] * x + row[1] * y + row[2] * z + row[3]);

function inverted(m) {
  const minor = (i, j) => m[(i + 1) % 3][(j + 1) % 3] * m[(i + 2) % 3][(j + 2) % 3] - m[(i + 1) % 3][(j + 2) % 3] * m[(i + 2) % 3][(j + 1) % 3];
  const size = [0, 1, 2].reduce((sum, j) => sum + m[0][j] * minor(0, j), 0);
  return [0, 1, 2].map(i => {
    const row = [0, 1, 2].map(j => minor(j, i) / size);
    return [...row, -row.reduce((sum, each, j) => sum + each * m[j][3], 0)];
  });
}

function element(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

async function unpackedLabels(text, voxels) {
  const packed = new Blob([Uint8Array.from(atob(text), letter => letter.charCodeAt(0))]);
  const bytes = await new Response(packed.stream().pipeThrough(new DecompressionStream("gzip"))).arrayBuffer();
  return bytes.byteLength === voxels ? new Uint8Array(bytes) : new Uint16Array(bytes);
}

async function unpackedImage(text, [slices, height, width], columns) {
  const sheet = Object.assign(new Image(), {src: "data:image/jpeg;base64," + text});
  await sheet.decode();
  const pen = new OffscreenCanvas(sheet.width, sheet.height).getContext("2d", {willReadFrequently: true});
  pen.drawImage(sheet, 0, 0);
  const pixels = pen.getImageData(0, 0, sheet.width, sheet.height).data, voxels = new Uint8Array(slices * height * width);
  for (let slice = 0, to = 0; slice < slices; slice++) for (let y = 0; y < height; y++) {
    const from = (Math.floor(slice / columns) * height + y) * sheet.width + slice % columns * width;
    for (let x = 0; x < width; x++) voxels[to++] = pixels[4 * (from + x)];
  }
  return voxels;
}

async function unpacked({shape, columns, affine, images, labels}) {
  const decoded = await Promise.all(images.map(async ([name, text]) => [name, await unpackedImage(text, shape, columns)]));
  return {shape, affine, images: new Map(decoded), labels: await unpackedLabels(labels, shape[0] * shape[1] * shape[2])};
}

// The point is in millimetres from the middle of the last scan, along its own axes: to the right, front and top.
class Viewer {
  constructor(root, classes) {
    Object.assign(this, {root, classes, scans: [], point: [0, 0, 0], centre: [0, 0, 0], hidesLabels: false});
    root.classList.add("viewer");
    const bar = element(root, "div", {className: "bar"});
    this.contrasts = element(bar, "span", {className: "contrasts"});
    const slider = (text, name, min, max, value) => element(element(bar, "label", {textContent: text}), "input",
      {type: "range", name, min, max, step: 0.05, value, oninput: () => this.draw()});
    this.opacity = slider("Labels", "opacity", 0, 1, 0.25);
    this.brightness = slider("Brightness", "brightness", 0.5, 2.5, 1);
    this.magnification = slider("Zoom", "zoom", 1, 4, 1);
    this.readout = element(bar, "output", {className: "readout"});
    this.rows = element(root, "div");
    element(root, "p", {className: "dim hint", textContent: "Click or drag to move, and scroll for other slices. Keys on a picture: arrows move, Page Up and Down scroll, C is the next contrast, L hides the labels. The patient's right is on the left."});
  }

  // Each scan is what `unpacked` gives, with a `title` and, but for the last, the matrix `toLast` between their millimetres.
  show(scans, preferred = []) {
    const last = scans.at(-1), names = [...last.images.keys()];
    const column = axis => last.affine.slice(0, 3).map(row => row[2 - axis]);
    this.spacing = [0, 1, 2].map(axis => Math.hypot(...column(axis)));
    this.reach = this.spacing.map((step, axis) => step * (last.shape[2 - axis] - 1) / 2);
    const middle = applied(last.affine, last.shape.map(size => (size - 1) / 2));
    this.toScanner = middle.map((start, row) => [...this.spacing.map((step, axis) => column(axis)[row] / step), start]);
    this.rows.replaceChildren();
    this.scans = scans.map(scan => {
      const [fromLast, toIndices] = [scan.toLast && inverted(scan.toLast), inverted(scan.affine)];
      const indices = point => applied(toIndices, fromLast ? applied(fromLast, applied(this.toScanner, point)) : applied(this.toScanner, point));
      const shown = {...scan, indices}, row = element(this.rows, "div", {className: "planes"});
      shown.figures = PLANES.map(plane => this.figure(row, plane, shown));
      return shown;
    });
    this.contrasts.replaceChildren();
    for (const name of names) element(this.contrasts, "button", {type: "button", textContent: name, onclick: () => this.choose(name)});
    this.contrast = [this.chosen, ...preferred, names[0]].find(name => last.images.has(name));
    this.moveTo([0.1 * this.reach[0], 0, 0.15 * this.reach[2]]);
  }

  choose(name) {
    this.contrast = this.chosen = name;
    this.draw();
  }

  goTo(scannerPoint) {
    this.moveTo(applied(inverted(this.toScanner), scannerPoint));
  }

  // Onto a voxel's centre, so that slices are the scan's own.
  moveTo(point, keepsCentre = false) {
    this.point = point.map((value, axis) => {
      const [reach, step] = [this.reach[axis], this.spacing[axis]];
      return Math.round(Math.min(Math.max(value + reach, 0), 2 * reach) / step) * step - reach;
    });
    if (!keepsCentre) this.centre = this.point;
    this.name(this.scans.at(-1), this.point);
    this.draw();
  }

  name(scan, point) {
    const [z, y, x] = scan.indices(point).map(Math.round), [slices, height, width] = scan.shape;
    const isInside = z >= 0 && y >= 0 && x >= 0 && z < slices && y < height && x < width;
    this.readout.textContent = this.classes[(isInside ? scan.labels[(z * height + y) * width + x] : 0) - 1]?.name ?? "no label";
  }

  // The point that a plane shows at these shares of its width and height.
  at({across, down}, right, below) {
    const zoom = this.magnification.valueAsNumber, edge = 2.1 * Math.max(...this.reach, 1) / zoom, point = [...this.point];
    point[across] = this.centre[across] * (1 - 1 / zoom) - (right - 0.5) * edge;
    point[down] = this.centre[down] * (1 - 1 / zoom) - (below - 0.5) * edge;
    return point;
  }

  figure(row, plane, scan) {
    const figure = element(row, "figure", {className: "slice"});
    const canvas = element(figure, "canvas", {width: PIXELS, height: PIXELS, tabIndex: 0, ariaLabel: `${plane.name} slice`});
    ["left", "right"].forEach((className, side) => element(figure, "span", {className, textContent: plane.sides[side]}));
    const under = event => this.at(plane, event.offsetX / canvas.clientWidth, event.offsetY / canvas.clientHeight);
    const step = (axis, count) => this.moveTo(this.point.map((value, each) => value + (each === axis) * count * this.spacing[axis]), true);
    canvas.onpointerdown = canvas.onpointermove = event => {
      if (event.buttons & 1) this.moveTo(under(event), true);
      this.name(scan, under(event));
    };
    canvas.onpointerleave = () => this.name(this.scans.at(-1), this.point);
    canvas.onwheel = event => { event.preventDefault(); step(plane.through, -Math.sign(event.deltaY)); };
    canvas.onkeydown = event => {
      const names = [...this.scans.at(-1).images.keys()], action = {
        ArrowLeft: () => step(plane.across, 1), ArrowRight: () => step(plane.across, -1),
        ArrowUp: () => step(plane.down, 1), ArrowDown: () => step(plane.down, -1),
        PageUp: () => step(plane.through, 1), PageDown: () => step(plane.through, -1),
        c: () => this.choose(names[(names.indexOf(this.contrast) + 1) % names.length]),
        l: () => { this.hidesLabels = !this.hidesLabels; this.draw(); },
      }[event.key.length > 1 ? event.key : event.key.toLowerCase()];
      if (action && !event.ctrlKey && !event.metaKey && !event.altKey) { event.preventDefault(); action(); }
    };
    return {plane, canvas, caption: element(figure, "figcaption")};
  }

  draw() {
    for (const button of this.contrasts.children) button.ariaPressed = button.textContent === this.contrast;
    for (const scan of this.scans) for (const figure of scan.figures) {
      const {plane, canvas, caption} = figure;
      const contrast = scan.images.has(this.contrast) ? this.contrast : scan.images.keys().next().value, pen = canvas.getContext("2d");
      const [corner, opposite] = [this.at(plane, 0, 0), this.at(plane, 1, 1)];
      const state = [corner, contrast, this.opacity.value, this.brightness.value, this.hidesLabels].join();
      if (figure.state !== state) Object.assign(figure, {state, picture: this.slice(scan, scan.images.get(contrast), plane)});
      pen.putImageData(figure.picture, 0, 0);
      const [x, y] = [plane.across, plane.down].map(axis => PIXELS * (this.point[axis] - corner[axis]) / (opposite[axis] - corner[axis]));
      pen.fillStyle = "#7fd0ffaa";
      for (const start of [-PIXELS - 14, 14]) { pen.fillRect(x + start, y - 0.5, PIXELS, 1); pen.fillRect(x - 0.5, y + start, 1, PIXELS); }
      const number = Math.round((this.point[plane.through] + this.reach[plane.through]) / this.spacing[plane.through]) + 1;
      caption.textContent = [scan.title, contrast, `${plane.name} ${number}`].filter(Boolean).join(", ");
    }
  }

  // Trilinear. Each label takes the sum of its voxels' weights, which makes outlines smooth.
  slice({shape: [slices, height, width], labels, indices}, voxels, plane) {
    const start = indices(this.at(plane, 0.5 / PIXELS, 0.5 / PIXELS));
    const [right, down] = [[1.5, 0.5], [0.5, 1.5]].map(([a, b]) => indices(this.at(plane, a / PIXELS, b / PIXELS)).map((each, axis) => each - start[axis]));
    const picture = new ImageData(PIXELS, PIXELS), pixels = picture.data, shown = new Uint16Array(PIXELS * PIXELS);
    const gain = this.brightness.valueAsNumber, opacity = this.hidesLabels ? 0 : this.opacity.valueAsNumber, weights = new Float32Array(this.classes.length + 1);
    const greys = new Float32Array(PIXELS * PIXELS), near = new Uint16Array(8);
    for (let row = 0, pixel = 0; row < PIXELS; row++) for (let column = 0; column < PIXELS; column++, pixel++) {
      const z = start[0] + column * right[0] + row * down[0], y = start[1] + column * right[1] + row * down[1], x = start[2] + column * right[2] + row * down[2];
      if (z <= -1 || y <= -1 || x <= -1 || z >= slices || y >= height || x >= width) continue;
      const z0 = Math.floor(z), y0 = Math.floor(y), x0 = Math.floor(x);
      let grey = 0, best = 0;
      for (let corner = 0; corner < 8; corner++) {
        const k = z0 + (corner >> 2), j = y0 + (corner >> 1 & 1), i = x0 + (corner & 1), index = (k * height + j) * width + i;
        const weight = (1 - Math.abs(z - k)) * (1 - Math.abs(y - j)) * (1 - Math.abs(x - i));
        const isInside = k >= 0 && j >= 0 && i >= 0 && k < slices && j < height && i < width, label = near[corner] = isInside ? labels[index] : 0;
        if (isInside) grey += weight * voxels[index];
        if ((weights[label] += weight) > weights[best]) best = label;
      }
      for (let corner = 0; corner < 8; corner++) weights[near[corner]] = 0;
      greys[pixel] = Math.min(255, gain * grey);
      shown[pixel] = best;
    }
    for (let pixel = 0; pixel < shown.length; pixel++) {
      const label = shown[pixel], own = this.classes[label - 1];
      const isEdge = own?.isLesion && (shown[pixel - 1] !== label || shown[pixel + 1] !== label || shown[pixel - PIXELS] !== label || shown[pixel + PIXELS] !== label);
      const share = !own ? 0 : isEdge ? Math.min(1, 5 * opacity) : opacity;
      for (let part = 0; part < 3; part++) pixels[4 * pixel + part] = (1 - share) * greys[pixel] + (own ? share * own.colour[part] : 0);
      pixels[4 * pixel + 3] = 255;
    }
    return picture;
  }
}
