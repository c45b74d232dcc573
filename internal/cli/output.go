package cli

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// printJSON writes value as one line of JSON.
func printJSON[T any](out io.Writer, value T) error {
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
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
		line, readErr := in.ReadBytes('\n')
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

func answerLine[Question, Answer any](out io.Writer, number int, line []byte, answer func(Question) (Answer, error)) error {
	var question Question
	decoder := json.NewDecoder(bytes.NewReader(line))
	decoder.UseNumber()
	if err := decoder.Decode(&question); err != nil {
		return printJSON(out, batchFailure{fmt.Sprintf("line %d: %v", number, err)})
	}
	result, err := answer(question)
	if err != nil {
		return printJSON(out, batchFailure{fmt.Sprintf("line %d: %v", number, err)})
	}
	return printJSON(out, result)
}

// count writes a number with its noun, which takes an s unless the number is 1.
func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
