import js from '@eslint/js';

export default [js.configs.recommended, { languageOptions: { globals: { console: 'readonly', TextDecoder: 'readonly', TextEncoder: 'readonly' } } }];
