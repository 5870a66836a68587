// The parts of prom-client that the metrics use. The build bundles them into this file.

export { Counter, Gauge, Registry } from 'prom-client';
