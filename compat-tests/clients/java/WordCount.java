import java.io.IOException;
import java.io.OutputStream;
import java.util.List;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Grouped;
import org.apache.kafka.streams.kstream.Produced;

/** Kafka Streams' word count, until standard input ends. Arguments: INPUT OUTPUT SETTING=VALUE... */
public final class WordCount {
    private WordCount() {}

    public static void main(String[] args) throws IOException {
        var settings = new Properties();
        for (var setting : List.of(args).subList(2, args.length)) {
            var parts = setting.split("=", 2);
            settings.put(parts[0], parts[1]);
        }
        var text = Serdes.String();
        var builder = new StreamsBuilder();
        builder.stream(args[0], Consumed.with(text, text))
                .flatMapValues(line -> List.of(line.split(" ")))
                .groupBy((key, word) -> word, Grouped.with(text, text))
                .count()
                .toStream()
                .mapValues(count -> count.toString())
                .to(args[1], Produced.with(text, text));
        var streams = new KafkaStreams(builder.build(), settings);
        streams.setStateListener((state, before) -> {
            if (state == KafkaStreams.State.ERROR) {
                System.exit(1);
            }
        });
        streams.start();
        System.in.transferTo(OutputStream.nullOutputStream());
        streams.close();
    }
}
