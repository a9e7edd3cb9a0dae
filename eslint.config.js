import { dirname, relative, resolve, sep } from 'node:path';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** The folders of emulator/ and of emulator/linux/, lowest first. docs/architecture.md draws them. */
const LAYERS = {
  emulator: 'util native machine explain snapshot trace host scenarios qtest vfio-user linux monitor cli launch tests',
  'emulator/linux': 'tools kernel symbols image cpu coverage verdict guest selftests',
};

/** Refuses an import of a higher layer, or of a file at the top, and a folder that is no layer. */
const layers = {
  meta: { type: 'problem', schema: [] },
  create(context) {
    const check = (node) => {
      const specifier = (node.source ?? node.argument?.literal)?.value;
      if (typeof specifier !== 'string' || !specifier.startsWith('.')) return;
      for (const [folder, names] of Object.entries(LAYERS)) {
        const paths = [context.filename, resolve(dirname(context.filename), specifier)];
        const [from, to] = paths.map((path) => relative(resolve(import.meta.dirname, folder), path).split(sep));
        if (from[0] === '..' || to[0] === '..' || from[0] === to[0] || from[0] === 'testing') continue;
        const order = names.split(' ');
        // The files at the top stand above every layer but the two that build and test them.
        const top = order.includes('launch') ? order.indexOf('launch') - 0.5 : order.length;
        const [own, other] = [from, to].map((path) => (path.length === 1 ? top : order.indexOf(path[0])));
        if (own < 0) context.report({ node, message: `Give ${folder}/${from[0]} a place in eslint.config.js.` });
        else if (other > own) context.report({ node, message: `${folder}/${from[0]} may not import ${to[0]}.` });
      }
    };
    const kinds = [
      'ImportDeclaration',
      'ImportExpression',
      'ExportNamedDeclaration',
      'ExportAllDeclaration',
      'TSImportType',
    ];
    return Object.fromEntries(kinds.map((kind) => [kind, check]));
  },
};

/** Imports point down: guest-tests, emulator, iommu, devices. */
function forbidImports(files, regex, message) {
  return { files: [files], rules: { 'no-restricted-imports': ['error', { patterns: [{ regex, message }] }] } };
}

export default defineConfig(
  { ignores: ['dist'] },
  js.configs.recommended,
  tseslint.configs.strict,
  tseslint.configs.stylistic,
  {
    languageOptions: { globals: globals.node },
    rules: {
      eqeqeq: 'error',
      '@typescript-eslint/consistent-type-imports': ['error', { fixStyle: 'inline-type-imports' }],
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
    },
  },
  {
    files: ['**/*.{ts,tsx}'],
    ignores: ['**/*.test.ts'],
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/explicit-module-boundary-types': 'error',
    },
  },
  { files: ['**/*.test.ts'], rules: { '@typescript-eslint/no-non-null-assertion': 'off' } },
  {
    files: ['{devices,iommu,emulator}/**'],
    ignores: ['**/*.test.ts', '**/testing.ts', '**/{testing,tests}/**'],
    rules: {
      '@typescript-eslint/no-restricted-imports': [
        'error',
        { patterns: [{ regex: '/testing[./]|/tests/', message: 'The product imports nothing that is for tests.' }] },
      ],
    },
  },
  { files: ['emulator/**'], plugins: { own: { rules: { layers } } }, rules: { 'own/layers': 'error' } },
  forbidImports(
    'devices/**',
    '^iommulab$|^(\\.\\./)+(iommu|emulator|guest-tests)/',
    'devices/ imports nothing above itself.',
  ),
  forbidImports('iommu/**', '^iommulab$|^(\\.\\./)+(emulator|guest-tests)/', 'iommu/ imports only devices/.'),
  forbidImports('emulator/**', '^(\\.\\./)+guest-tests/', 'Scenarios are loaded by path, never imported.'),
  forbidImports(
    'guest-tests/**',
    '^(\\.\\./)+(emulator|iommu|devices)/',
    "guest-tests/ uses the public API alone: import from 'iommulab'.",
  ),
);
