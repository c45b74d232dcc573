// Package format groups readers and writers of one language or encoding each.
// They know their format and its originals' quirks, and nothing of keyway's
// configuration or directory.
package format
