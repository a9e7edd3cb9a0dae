/** Configuration space, as the models and the host stack both know it. */
export * from './capabilities.js';
export * from './express.js';
export * from './extended.js';
export * from './header.js';
