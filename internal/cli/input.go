package cli

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/keyway/keyway/internal/format/textfile"
)

// readInput returns the bytes of a file, or of standard input for "-", and a name for messages.
func readInput(cmd *cobra.Command, path string) (name string, raw []byte, err error) {
	if path != "-" {
		raw, err = textfile.ReadRaw(path)
		return path, raw, err
	}
	if raw, err = io.ReadAll(io.LimitReader(cmd.InOrStdin(), textfile.MaxSize+1)); len(raw) > textfile.MaxSize {
		err = fmt.Errorf("standard input is larger than the limit of %d MiB", textfile.MaxSize>>20)
	}
	return "standard input", raw, err
}

// readText is readInput for text, which it returns as UTF-8.
func readText(cmd *cobra.Command, path string) (name string, text []byte, err error) {
	if name, text, err = readInput(cmd, path); err == nil {
		text, err = textfile.Decode(name, text)
	}
	return name, text, err
}

// batchFailure answers a line that could not be read or answered.
type batchFailure struct {
	Error string `json:"error"`
}

// runBatch answers each JSON line of a file, or of standard input for "-", with
// one JSON line. A line that fails is answered {"error": …}, and the rest go on.
// Numbers are read as json.Number, so they keep their spelling.
func runBatch[Question, Answer any](cmd *cobra.Command, path string, answer func(Question) (Answer, error)) error {
	source := cmd.InOrStdin()
	if path != "-" {
		file, err := os.Open(path) // The user named the file.
		if err != nil {
			return err
		}
		defer file.Close()
		source = file
	}
	in := bufio.NewReader(transform.NewReader(source, unicode.BOMOverride(encoding.Nop.NewDecoder())))
	out := bufio.NewWriter(cmd.OutOrStdout())
	for number := 1; cmd.Context().Err() == nil; number++ {
		line, readErr := readLine(in)
		if len(bytes.TrimSpace(line)) > 0 {
			if err := answerLine(out, number, line, answer); err != nil {
				return err
			}
		}
		// A program that waits for each answer must get it before we wait for its next question.
		if in.Buffered() == 0 {
			if err := out.Flush(); err != nil {
				return err
			}
		}
		if errors.Is(readErr, io.EOF) {
			return nil
		} else if readErr != nil {
			return readErr
		}
	}
	return errors.Join(out.Flush(), errors.New("interrupted"))
}

// readLine ends a line at LF, CRLF or CR. It does not wait to see what follows a CR.
func readLine(in *bufio.Reader) (line []byte, err error) {
	for {
		next, err := in.ReadByte()
		if err != nil || next == '\n' {
			return line, err
		}
		if next == '\r' {
			if following, _ := in.Peek(min(1, in.Buffered())); string(following) == "\n" {
				continue
			}
			return line, nil
		}
		line = append(line, next)
	}
}

func answerLine[Question, Answer any](out io.Writer, number int, line []byte, answer func(Question) (Answer, error)) error {
	var result Answer
	question, err := decodeLine[Question](line)
	if err == nil {
		result, err = answer(question)
	}
	if err != nil {
		return printJSON(out, batchFailure{fmt.Sprintf("line %d: %v", number, err)})
	}
	return printJSON(out, result)
}

func decodeLine[Question any](line []byte) (question Question, err error) {
	if !utf8.Valid(line) {
		return question, errors.New("it is not UTF-8; save the file as UTF-8")
	}
	decoder := json.NewDecoder(bytes.NewReader(line))
	decoder.UseNumber()
	if err = decoder.Decode(&question); err == nil && len(bytes.TrimSpace(line[decoder.InputOffset():])) > 0 {
		err = errors.New("more follows its JSON value; put one on each line")
	}
	return question, err
}
