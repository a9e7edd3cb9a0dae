export { InputError } from '../devices/core/errors.js';
