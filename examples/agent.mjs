// A customer in plain Node, with no packages and nothing from commonwatt. It follows
// docs/reference/protocol.md, and values q at ALPHA * log(1 + q).
//
//   node examples/agent.mjs "$(commonwatt invite)" ID ALPHA [CROWD]
//
// In a masked market it masks its reports. With a CROWD, it insists on that.
import { generateKeyPairSync, randomBytes } from "node:crypto";
import { connect } from "node:net";
import { agree, publicBytes } from "./masks.mjs";

const [url, id, alpha] = [new URL(process.argv[2]), process.argv[3], Number(process.argv[4])];
const crowd = Number(process.argv[5] ?? 0);
const marginalValue = (q) => alpha / (1 + q);

// ---- The cost: [C(g), C'(g)] from its text. This example leaves out kinked costs (min, max, abs).

const power = ([a, da], [b, db]) => [a ** b, b * a ** (b - 1) * da + (db && a ** b * Math.log(a) * db)];
const FUNCTIONS = {
  log: ([a, da]) => [Math.log(a), da / a],
  exp: ([a, da]) => [Math.exp(a), Math.exp(a) * da],
  sqrt: (a) => power(a, [0.5, 0]),
};

function costAt(text, g) {
  const tokens = text.match(/[\d.]+(e[-+]?\d+)?|\w+|\*\*|\S/gi);
  const take = (...signs) => signs.includes(tokens[0]) && tokens.shift();
  function sum() {
    let [a, da] = product();
    for (let sign; (sign = take("+", "-")); ) {
      const [b, db] = product();
      [a, da] = sign === "+" ? [a + b, da + db] : [a - b, da - db];
    }
    return [a, da];
  }
  function product() {
    let [a, da] = factor();
    for (let sign; (sign = take("*", "/")); ) {
      const [b, db] = factor();
      [a, da] = sign === "*" ? [a * b, da * b + a * db] : [a / b, (da - (a / b) * db) / b];
    }
    return [a, da];
  }
  function factor() {
    if (take("-")) return factor().map((x) => -x);
    const base = atom();
    return take("^", "**") ? power(base, factor()) : base;
  }
  function atom() {
    const token = tokens.shift();
    if (token === "g") return [g, 1];
    if (token === "(") return [sum(), take(")")][0];
    if (Object.hasOwn(FUNCTIONS, token)) return FUNCTIONS[token](atom());
    if (Number.isNaN(Number(token))) fail(`this example cannot read "${token}" in the cost`);
    return [Number(token), 0];
  }
  return sum();
}

// ---- The customer

function charge(terms, total, share) {
  const g = Math.max(total, 1e-100);
  const [cost, marginal] = costAt(terms.cost, g);
  const weight = { "price-taking": 0, strategic: share, incentive: 1 }[terms.game];
  return cost / g + weight * (marginal - cost / g);
}

function lastUnitWorthBuying(chargeAt) {
  const worthIt = (q) => marginalValue(q) > chargeAt(q);
  if (!worthIt(0)) return 0;
  let [low, high] = [0, 1e12];
  for (let q = high / 2; low < q && q < high; q = (low + high) / 2) {
    [low, high] = worthIt(q) ? [q, high] : [low, q];
  }
  return high;
}

function answer({ terms, q, previous }, { round, kind, value }) {
  if (kind === "trial") return lastUnitWorthBuying((x) => charge(terms, value, x / value));
  if (kind === "mix") return Math.min(q, previous) + value * Math.abs(q - previous);
  if (round === 1) return 0;
  // Expecting everyone to move as we do keeps the market from oscillating.
  const share = (x) => (x > 0 ? x / (value + x - q) : 0);
  return lastUnitWorthBuying((x) => charge(terms, value + terms.customers * (x - q), share(x)));
}

const connection = randomBytes(8).toString("hex");
const seat = `${url.username || "guest"}/${randomBytes(8).toString("hex")}`;
const topicOf = (name) => `commonwatt/main/from/${seat}/${name}`;
const json = (fields) => JSON.stringify({ v: 1, ...fields });
const hello = () => publish("hello", { id, connection, masks: true, crowd });
let current, billed, welcomed;

const handlers = {
  "roll-call": hello,
  welcome: () => (welcomed = true),
  refusal: ({ reason }) => fail(reason),
  closing: ({ failure }) => (failure ? fail(failure) : process.exit(0)),
  terms(terms) {
    if (crowd) fail("this market's reports are not masked");
    if (terms.negotiation !== current?.terms.negotiation) current = { terms, round: 0, q: 0 };
  },
  "masked-terms"(terms) {
    if (terms.negotiation !== current?.terms.negotiation) {
      const secret = generateKeyPairSync("x25519").privateKey;
      current = { terms, round: 0, q: 0, secret, key: publicBytes(secret).toString("base64") };
    }
    publish("key", { negotiation: terms.negotiation, key: current.key });
  },
  keys({ negotiation, keys }) {
    if (negotiation !== current?.terms.negotiation || !current.secret) return;
    try {
      current.hide = agree(current.secret, Buffer.from(keys, "base64"), crowd);
    } catch (error) {
      fail(error.message);
    }
    if (current.hide) delete current.secret; // the same masks must never be made twice
  },
  itemise({ negotiation }) {
    if (negotiation !== current?.terms.negotiation || !current.masked) return;
    delete current.hide;
    publish("items", { negotiation, page: 0, pages: 1, ids: [id], q: [current.q] });
  },
  signal(signal) {
    const { negotiation, round } = signal;
    if (negotiation !== current?.terms.negotiation || round < current.round) return;
    if (round > current.round) {
      if (current.key && !(current.hide && round === current.round + 1)) return;
      const [previous, q] = [current.q, answer(current, signal)];
      const scale = Math.max(q, signal.value / current.terms.customers, 1e-12);
      const step = signal.kind === "total" ? Math.min(Math.abs(q - previous) / scale, 1) : 0;
      current = { ...current, round, previous, q, masked: current.hide?.([q], step).toString("base64") };
    }
    if (current.key) publish("masked-report", { negotiation, round, masked: current.masked });
    else publish("report", { negotiation, round, q: current.q });
  },
  bill(bill) {
    publish("receipt", { negotiation: bill.negotiation });
    if (bill.negotiation !== billed) console.log(JSON.stringify(bill));
    billed = bill.negotiation;
  },
};

// ---- Just enough MQTT 3.1.1. In real work, use a client library.

const [CONNECT, CONNACK, PUBLISH, SUBSCRIBE, SUBACK, PING] = [0x10, 0x20, 0x30, 0x82, 0x90, 0xc0];
const socket = connect({ host: url.hostname, port: url.port || 1883, noDelay: true });

function fail(reason) {
  console.error(`error: ${reason}`);
  process.exit(1);
}

function counted(text) {
  const bytes = Buffer.from(text);
  return [bytes.length >> 8, bytes.length & 255, ...bytes];
}

function send(type, body = []) {
  const length = body.length < 128 ? [body.length] : [(body.length & 127) | 128, body.length >> 7];
  socket.write(Buffer.from([type, ...length, ...body]));
}

function publish(name, fields) {
  send(PUBLISH, [...counted(topicOf(name)), ...Buffer.from(json(fields))]);
}

function receive(type, body) {
  if (type === CONNACK) {
    if (body[1] !== 0) fail("the broker refused the login");
    const topics = ["commonwatt/main/all/+", `commonwatt/main/to/${seat}/+`];
    send(SUBSCRIBE, [0, 1, ...topics.flatMap((topic) => [...counted(topic), 0])]);
  } else if (type === SUBACK) {
    hello();
    setInterval(() => (welcomed ? send(PING) : hello()), 2000);
  } else if (type === PUBLISH) {
    const end = 2 + body.readUInt16BE(0);
    const name = body.toString("utf8", 2, end).split("/").pop();
    if (Object.hasOwn(handlers, name)) handlers[name](JSON.parse(body.subarray(end)));
  }
}

let unread = Buffer.alloc(0);
socket.on("data", (data) => {
  unread = Buffer.concat([unread, data]);
  for (;;) {
    let [length, start] = [0, 1];
    do length += (unread[start] & 127) << (7 * (start - 1));
    while (unread[start++] & 128);
    if (unread.length < start + length) return;
    receive(unread[0], unread.subarray(start, start + length));
    unread = unread.subarray(start + length);
  }
});
socket.on("error", (error) => fail(error.message));
socket.on("end", () => fail("the broker closed the connection"));

const login = url.username ? [url.username, url.password].map(decodeURIComponent) : [];
const flags = 0x06 | (login.length ? 0xc0 : 0); // clean session, a will, and perhaps a login
const will = [topicOf("goodbye"), json({ connection })];
const strings = [randomBytes(11).toString("hex"), ...will, ...login];
send(CONNECT, [...counted("MQTT"), 4, flags, 0, 30, ...strings.flatMap(counted)]);
