// Serves requests, and keeps the body of each one that fails. The bodies lie outside JavaScript's heap.

const failed = [];

function readBody() {
  return Buffer.alloc(64 * 1024, 'x');
}

function keepForRetry(body) {
  failed.push(Buffer.concat([body]));
}

function handle(number) {
  const body = readBody();
  if (number % 10 === 0) keepForRetry(body);
}

for (let number = 0; number < 5000; number++) handle(number);
console.log(`${failed.length} requests wait for a retry`);
process.exit();
