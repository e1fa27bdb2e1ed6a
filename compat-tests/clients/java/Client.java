import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.OutputStream;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.Arrays;
import java.util.Collection;
import java.util.List;
import java.util.Properties;
import java.util.StringJoiner;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.FutureTask;
import org.apache.kafka.clients.consumer.ConsumerRebalanceListener;
import org.apache.kafka.clients.consumer.CooperativeStickyAssignor;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.Producer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.clients.producer.RecordMetadata;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.errors.AuthenticationException;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;

/** Apache Kafka's own client, 3.9 or 4.x, behind the line protocol of docs/clients.md. */
public final class Client {
    private Client() {}

    public static void main(String[] args) throws IOException, InterruptedException {
        var settings = new Properties();
        for (var setting : Arrays.copyOfRange(args, 2, args.length)) {
            var parts = setting.split("=", 2);
            settings.put(parts[0], parts[1]);
        }
        settings.replace("partition.assignment.strategy", "cooperative-sticky", CooperativeStickyAssignor.class.getName());
        switch (args[0]) {
            case "produce" -> produce(args[1], settings);
            case "consume" -> consume(args[1], settings);
            case "probe" -> probe(args[1]);
            default -> throw new IllegalArgumentException("unknown role " + args[0]);
        }
    }

    private static void produce(String topic, Properties settings) throws IOException {
        var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        try (var producer = new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer())) {
            if (settings.containsKey("transactional.id")) {
                producer.initTransactions();
            }
            for (String line; (line = input.readLine()) != null; ) {
                var fields = line.split("\t");
                switch (fields[0]) {
                    case "send" -> send(producer, new ProducerRecord<>(topic, fields[1], fields[2]));
                    case "begin" -> producer.beginTransaction();
                    case "commit" -> producer.commitTransaction();
                    case "abort" -> producer.abortTransaction();
                    default -> throw new IllegalArgumentException("unknown command " + line);
                }
                if (!fields[0].equals("send")) {
                    say("done", fields[0]);
                }
            }
        }
    }

    private static void send(Producer<String, String> producer, ProducerRecord<String, String> record) {
        producer.send(record, (place, error) -> {
            if (error == null) {
                say("acked", record.key(), record.value(), place.partition(), place.offset());
            } else {
                say("failed", record.key(), record.value(), error);
            }
        });
    }

    private static void consume(String topic, Properties settings) throws InterruptedException {
        var endOfInput = new FutureTask<>(() -> System.in.transferTo(OutputStream.nullOutputStream()));
        var waiter = new Thread(endOfInput);
        waiter.setDaemon(true);
        waiter.start();
        try (var consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new StringDeserializer())) {
            consumer.subscribe(List.of(topic), new ConsumerRebalanceListener() {
                @Override
                public void onPartitionsAssigned(Collection<TopicPartition> partitions) {}

                // A cooperative member reads on after the automatic commit that it makes as it rejoins.
                @Override
                public void onPartitionsRevoked(Collection<TopicPartition> partitions) {
                    if (settings.containsKey("partition.assignment.strategy") && !settings.containsKey("enable.auto.commit")) {
                        consumer.commitSync();
                    }
                }
            });
            while (!endOfInput.isDone()) {
                for (var record : consumer.poll(Duration.ofMillis(200))) {
                    say("handled", record.key(), record.value(), record.partition(), record.offset());
                    Thread.sleep(1);
                }
            }
        }
    }

    private static void probe(String topic) throws IOException, InterruptedException {
        var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line; (line = input.readLine()) != null; ) {
            var fields = line.split("\t");
            var settings = new Properties();
            for (var setting : Arrays.copyOfRange(fields, 1, fields.length)) {
                var parts = setting.split("=", 2);
                settings.put(parts[0], parts[1]);
            }
            try {
                say("read", writeAndRead(topic, fields[0], settings));
            } catch (ExecutionException | AuthenticationException error) {
                say("refused", fields[0], error.toString().replace('\n', ' '));
            }
        }
    }

    private static String writeAndRead(String topic, String value, Properties settings)
            throws ExecutionException, InterruptedException {
        RecordMetadata place;
        try (var producer = new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer())) {
            place = producer.send(new ProducerRecord<>(topic, value)).get();
        }
        try (var consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new StringDeserializer())) {
            var partition = new TopicPartition(topic, place.partition());
            consumer.assign(List.of(partition));
            consumer.seek(partition, place.offset());
            return consumer.poll(Duration.ofSeconds(60)).iterator().next().value();
        }
    }

    private static void say(Object... fields) {
        var line = new StringJoiner("\t", "", "\n");
        for (var field : fields) {
            line.add(field.toString());
        }
        System.out.print(line);
    }
}
