/** The results that a boot has beside those of its tests. */
export const BOOT_TEST = 'Linux boots with a clean log';
export const LEAK_TEST = 'kmemleak finds no leak';
